"""Fails if Pyomo changes a private attribute that `pyomo_internals.py` reads."""

import pyomo.environ as pyo
from pyomo.opt.solver import SystemCallSolver

from pyome.formulation.pyomo_internals import called_function, solver_log


def test_an_expression_knows_its_external_function():
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(), pyo.ExternalFunction(lambda x: x)
    assert called_function(m.f(m.x)) is m.f, "Pyomo has changed ExternalFunctionExpression._fcn."


def test_a_solver_keeps_what_its_executable_printed():
    class Printing(SystemCallSolver):
        def _execute_command(self, command):
            return 0, "Number of Iterations....: 3\n"

    solver = Printing(type="printing")
    solver._command, solver._keepfiles = None, False
    solver._apply_solver()
    assert solver_log(solver).endswith(": 3"), "Pyomo has changed SystemCallSolver._log."
