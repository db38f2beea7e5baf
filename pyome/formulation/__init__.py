"""From a likelihood, supports and constraints to a Pyomo ConcreteModel."""
