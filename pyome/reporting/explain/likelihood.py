"""Each model's log-likelihood and score, written with its own data."""

from math import log
from typing import Any, NamedTuple

from pyome._report import number
from pyome.likelihoods.base import Likelihood
from pyome.likelihoods.glm import GLMLikelihood
from pyome.likelihoods.samples import CountSample, GammaSample, NormalSample
from pyome.reporting.explain.blocks import Block, Formulas, Prose
from pyome.reporting.explain.notation import formula_number as written

#: One row's log-likelihood up to a constant, and the variance function.
FAMILIES = {
    "gaussian": (r"-\frac{(y_i - \mu_i)^2}{2}", "1"),
    "binomial": (r"y_i \log \mu_i + (1 - y_i) \log(1 - \mu_i)", r"\mu (1 - \mu)"),
    "poisson": (r"y_i \log \mu_i - \mu_i", r"\mu"),
    "gamma": (r"-\frac{y_i}{\mu_i} - \log \mu_i", r"\mu^2"),
    "inverse_gaussian": (r"\frac{1}{\mu_i} - \frac{y_i}{2 \mu_i^2}", r"\mu^3"),
}
#: The mean, from the linear predictor t.
MEANS = {
    "identity": "t_i",
    "inverse": r"\frac{1}{t_i}",
    "inverse_squared": "t_i^{-1/2}",
    "sqrt": "t_i^2",
    "log": r"\exp(t_i)",
    "logit": r"\frac{1}{1 + \exp(-t_i)}",
    "probit": r"\Phi(t_i)",
    "cloglog": r"1 - \exp(-\exp(t_i))",
}
CONSTANT = r" + \text{const}"
LONGEST_DERIVATIVE = 300


class Written(NamedTuple):
    likelihood: list[Block]
    score: list[Block]


def write(likelihood: Likelihood, dispersion: float, shown: list[int]) -> Written:
    if isinstance(likelihood, GLMLikelihood):
        return _glm(likelihood, dispersion)
    if isinstance(likelihood, NormalSample):
        return _normal(likelihood)
    if isinstance(likelihood, GammaSample):
        return _gamma(likelihood)
    if isinstance(likelihood, CountSample):
        return _counts(likelihood)
    return _any_density(likelihood, shown)


def _normal(sample: NormalSample) -> Written:
    n, mean, sigma = sample.nobs, written(sample.mean), sample.sigma
    if sigma is not None:
        slope = written(n / sigma**2)
        value = rf"\ell(\mu) = -\frac{{n (\bar y - \mu)^2}}{{2 \sigma^2}}{CONSTANT}"
        score = rf"U(\mu) = \frac{{n (\bar y - \mu)}}{{\sigma^2}} = {slope} \, ({mean} - \mu)"
        data = Prose(
            rf"The data are $n = {n}$ Normal values with the mean $\bar y = {mean}$, and"
            rf" $\sigma = {written(sigma)}$ is known. The one parameter is $\theta = \mu$."
        )
        return Written([data, Formulas(value)], [Formulas(score)])
    squares = r"S + n (\bar y - \mu)^2"
    data = Prose(
        rf"The data are $n = {n}$ Normal values with the mean $\bar y = {mean}$ and"
        rf" $S = \sum_i (y_i - \bar y)^2 = {written(n * sample.variance)}$. The parameters are"
        r" $\theta = (\mu, \sigma)$."
    )
    value = rf"\ell(\mu, \sigma) = -n \log \sigma - \frac{{{squares}}}{{2 \sigma^2}}{CONSTANT}"
    scores = Formulas(
        r"U_\mu = \frac{n (\bar y - \mu)}{\sigma^2}",
        rf"U_\sigma = \frac{{{squares}}}{{\sigma^3}} - \frac{{n}}{{\sigma}}",
    )
    return Written([data, Formulas(value)], [scores])


def _gamma(sample: GammaSample) -> Written:
    n, total = sample.nobs, written(sample.nobs * sample.mean)
    logs = written(n * (log(sample.mean) - sample.log_gap))
    data = Prose(
        rf"The data are $n = {n}$ Gamma values, with $S = \sum_i y_i = {total}$ and"
        rf" $T = \sum_i \log y_i = {logs}$. The parameters are the shape and the rate,"
        r" $\theta = (\alpha, \rho)$."
    )
    value = Formulas(
        r"\ell(\alpha, \rho) = n \alpha \log \rho - n \log \Gamma(\alpha) + (\alpha - 1) T - \rho S"
    )
    scores = Formulas(
        r"U_\alpha = n \log \rho - n \psi(\alpha) + T", r"U_\rho = \frac{n \alpha}{\rho} - S"
    )
    return Written([data, value], [scores, Prose(r"$\psi$ is the derivative of $\log \Gamma$.")])


def _counts(sample: CountSample) -> Written:
    events, total = round(sample.total * sample.mean), round(sample.total)
    if sample.family.name == "poisson":
        data = Prose(rf"The {total} counts add up to {events}. The parameter $\theta$ is the rate.")
        value, score = rf"- {total} \theta", str(total)
    else:
        data = Prose(rf"Of {total} trials, {events} succeed, each with the probability $\theta$.")
        value = rf"+ {total - events} \log(1 - \theta)"
        score = rf"\frac{{{total - events}}}{{1 - \theta}}"
    return Written(
        [data, Formulas(rf"\ell(\theta) = {events} \log \theta {value}{CONSTANT}")],
        [Formulas(rf"U(\theta) = \frac{{{events}}}{{\theta}} - {score}")],
    )


def _glm(glm: GLMLikelihood, dispersion: float) -> Written:
    family, design, weighted = glm.family, glm.design, glm.weights is not None
    term, variance = FAMILIES.get(family.name, (r"\ell_i(\mu_i)", ""))
    summed = r"\frac{1}{\phi} " * glm.has_dispersion + r"\sum_i " + "a_i " * weighted
    words = rf"The response %s has $n = {glm.nobs}$ rows. Row $i$ has the mean $\mu_i$, the"
    words += " predictors $x_i$ and the linear predictor $t_i$."
    words += " $o_i$ is its offset." * (glm.offset is not None)
    if weighted and family.name == "binomial":
        words += " $y_i$ is its share of successes, and $a_i$ its trials times any weight."
    elif weighted:
        words += " $a_i$ is its weight."
    if glm.has_dispersion:
        words += (
            r" The dispersion $\phi$ is held at %s. That value puts $\ell$ in nats, and is not"
            " Pearson's estimate, which the standard errors use."
        )
    mean = MEANS.get(family.link_name, r"\mu(t_i)")
    lines = Formulas(
        rf"t_i = x_i^\top \theta{' + o_i' * (glm.offset is not None)}, \quad \mu_i = {mean}",
        rf"\ell(\theta) = {summed}\left( {term} \right){CONSTANT}",
    )
    model: list[Block] = [Prose("The model is %s.", design.formula)] if design.formula else []
    model += [Prose(words, design.response, number(dispersion, 6)), lines]
    if family.canonical and family.link_name in ("identity", "log", "logit"):
        return Written(model, [Formulas(rf"U(\theta) = {summed}(y_i - \mu_i) \, x_i")])
    score = rf"U(\theta) = {summed}\frac{{y_i - \mu_i}}{{V(\mu_i)}} \, \mu'(t_i) \, x_i"
    function = rf"$V(\mu) = {variance}$" if variance else "$V$"
    note = Prose(rf"{function} is the variance function, and $\mu'$ the slope of $\mu$ in $t$.")
    return Written(model, [Formulas(score), note])


def _any_density(likelihood: Likelihood, shown: list[int]) -> Written:
    """A user's expression is given as text, since its symbols' names are the user's own."""
    value: list[Block] = [
        Prose(rf"The data are $n = {likelihood.nobs}$ independent rows with the density $f$."),
        Formulas(r"\ell(\theta) = \sum_i \log f(y_i; \theta)"),
    ]
    score: list[Block] = [Formulas(r"U(\theta) = \sum_i \nabla \log f(y_i; \theta)")]
    if density := getattr(likelihood, "density", None):
        value.append(Prose(r"Here $\log f$ = %s.", density.written))
        for name in (likelihood.names[j] for j in shown):
            if len(derivative := _derivative(density.written, name)) <= LONGEST_DERIVATIVE:
                score.append(Prose("One row's score for %s is %s.", name, derivative))
    return Written(value, score)


def _derivative(expression: Any, name: str) -> str:
    return str(sum(expression.diff(s) for s in expression.free_symbols if s.name == name))
