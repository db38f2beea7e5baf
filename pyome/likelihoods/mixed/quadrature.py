"""The integral over each group's effects, by adaptive Gauss–Hermite quadrature.

    L_g = ∫ f_g(u) du,   log f_g(u) = Σ_i w_i·ℓ_i(x_iᵀβ + z_iᵀF·u + offset_i) + log N(u; 0, 1)

The nodes are centred on the mode of f_g, and scaled by its curvature there (Liu and Pierce 1994).
With the nodes held, L_g is a finite mixture. Its score is the posterior mean of the score given u
(Fisher's identity), and its information is the mean of that given u less the score's variance
(Louis 1982).

The number of nodes refines itself. For the standardized node t and d = ∂ log f_g/∂t, an exact
integral has E[d] = 0 and E[t·dᵀ] = −1. What a rule leaves of these is the change in its log L_g
as its nodes are shifted or stretched. A group gets more nodes until that is negligible. This is
done at every point, so it also serves the far-off fits of tests and profiles, and ℓ depends on θ
alone.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from pyome._numerics import HEIGHT_ROUNDING, Floats, Indices, Mask
from pyome.families.base import Observations, ResponseModel
from pyome.likelihoods.mixed.blocks import outer_products

#: The numbers of nodes along each axis that are tried in turn, for one random effect and for two.
NODE_COUNTS = {1: (15, 25, 41, 67, 109, 177, 287), 2: (9, 15, 25, 41, 67, 109)}
#: A batch has about this many pairs of an observation and a node, to fit the processor's cache.
BATCH_SIZE = 15_000


@cache
def hermite_rule(count: int, size: int) -> tuple[Floats, Floats]:
    """Nodes t as rows, and log weights for which ∫ h(t) dt/(2π)^(size/2) ≈ Σ weight·h(t)."""
    nodes, weights = roots_hermitenorm(count)
    logs = np.log(weights / weights.sum()) + nodes**2 / 2
    places = np.array(list(product(range(count), repeat=size)))
    return nodes[places], logs[places].sum(axis=1)


class Batch(NamedTuple):
    """Some groups, along the first axis. Each is filled up to one length with rows of no weight."""

    groups: Indices
    X: Floats
    Z: Floats
    y: Floats
    weights: Floats
    offset: Floats

    def take(self, chosen: Any) -> "Batch":
        return Batch(*(part[chosen] for part in self))


def batches(codes: Indices, X: Floats, Z: Floats, data: Observations) -> Iterator[Batch]:
    """All the groups. Those of a batch are of about one size, so that few rows are added."""
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    starts, waiting = sizes.cumsum() - sizes, np.argsort(-sizes, kind="stable")
    while len(waiting):
        places = np.arange(sizes[waiting[0]])
        groups, waiting = np.split(waiting, [max(BATCH_SIZE // len(places), 1)])
        rows = order[starts[groups, None] + np.minimum(places, sizes[groups, None] - 1)]
        y, weights, offset = data.take(rows)
        weights = (places < sizes[groups, None]) * (1.0 if weights is None else weights)
        yield Batch(groups, X[rows], Z[rows], y, weights, 0.0 * y if offset is None else offset)


class Quadrature:
    """ℓ at one point, with its derivatives in β, the ancillary parameters and all entries of F.

    `scales` holds a matrix S for each group, whose nodes are u = mode + S·t. A rule is fine enough
    if shifting or stretching it changes the group's log L_g at a rate below `tolerance`.
    """

    def __init__(
        self,
        response: ResponseModel,
        fixed: Floats,
        F: Floats,
        posterior: tuple[Floats, Floats],
        tolerance: float,
    ) -> None:
        modes, precision = posterior
        self.response, self.fixed, self.F, self.modes = response, fixed, F, modes
        root = np.linalg.cholesky(precision)
        self.scales = np.linalg.inv(root).mT
        self.log_scales = -np.log(root.diagonal(0, 1, 2)).sum(axis=1)
        # ℓ_i has a rounding error in proportion to its curvature, as for a count in the millions.
        self.tolerances = tolerance + HEIGHT_ROUNDING * precision.trace(0, 1, 2)
        size = len(fixed) + F.size
        self.value, self.score, self.information = 0.0, np.zeros(size), np.zeros((size, size))
        #: For each group, the nodes along an axis that it got, and the error that they left.
        self.counts, self.errors = np.zeros(len(modes), np.intp), np.zeros(len(modes))

    def nodes(self, groups: Indices, count: int) -> tuple[Floats, Floats]:
        """The nodes u of these groups, and their log weights with the density of u."""
        t, log_weights = hermite_rule(count, len(self.F))
        u = self.modes[groups, None] + t @ self.scales[groups].mT
        return u, log_weights + self.log_scales[groups, None] - (u**2).sum(axis=2) / 2

    def add(self, batch: Batch) -> None:
        """Add the terms of these groups, each from the first rule that is fine enough for it."""
        counts = NODE_COUNTS[len(self.F)]
        for count in counts:
            length = max(BATCH_SIZE // (batch.y.shape[1] * count ** len(self.F)), 1)
            parts = (batch.take(slice(k, k + length)) for k in range(0, len(batch.y), length))
            done = np.concatenate([self._add(part, count, count == counts[-1]) for part in parts])
            if done.all():
                return
            batch = batch.take(~done)

    def _add(self, batch: Batch, count: int, is_last: bool) -> Mask:
        """Add the groups for which this rule is fine enough, and say which those are.

        Arrays of the observations' terms have the axes group, node and row.
        """
        width, size, weights = batch.X.shape[2], len(self.F), batch.weights[..., None]
        u, log_weights = self.nodes(batch.groups, count)
        eta = u @ (batch.Z @ self.F).mT
        eta += (batch.X @ self.fixed[:width] + batch.offset)[:, None]
        y = np.broadcast_to(batch.y[:, None], eta.shape).ravel()
        terms = self.response.row_terms(y, [eta.ravel(), *self.fixed[width:]])
        logs = log_weights + (np.reshape(terms.value, eta.shape) @ weights)[..., 0]
        logs[np.isnan(logs)] = -np.inf
        largest = logs.max(axis=1, keepdims=True)
        posterior = np.exp(logs - largest)
        totals = posterior.sum(axis=1, keepdims=True)
        posterior /= totals
        impossible = posterior == 0

        def by_node(values: Floats) -> Floats:
            # A term may overflow at a node that has no probability.
            values = values.reshape(eta.shape)
            return np.where(impossible[..., None], 0.0, values) if impossible.any() else values

        slopes, weighted = [by_node(each) for each in terms.score], posterior[..., None]
        in_effects = slopes[0] @ (weights * batch.Z)
        d = (in_effects @ self.F - u) @ self.scales[batch.groups]
        shift = (weighted * d).sum(axis=1)
        stretch = hermite_rule(count, size)[0].T @ (weighted * d) + np.eye(size)
        errors = np.maximum(abs(shift).max(axis=1), abs(stretch).max(axis=(1, 2)))
        done = ~(errors > self.tolerances[batch.groups]) | is_last
        self.counts[batch.groups], self.errors[batch.groups] = count, errors
        if not done.any():
            return done
        posterior *= done[:, None]
        self.value += float((largest + np.log(totals))[done].sum())
        in_own = [each @ weights for each in slopes[1:]]
        scores = [slopes[0] @ (weights * batch.X), *in_own, outer_products(u, in_effects)]
        self._add_scores(np.concatenate(scores, axis=2), posterior, (d @ shift[..., None])[..., 0])
        curvatures = [[c if c is None else by_node(c) for c in row] for row in terms.curvature]
        self._add_curvatures(batch, u, posterior, curvatures)
        return done

    def _add_scores(self, scores: Floats, posterior: Floats, along_shift: Floats) -> None:
        """Add the posterior mean of each group's score, and take its variance from the information.

        d has the mean 0 and about the variance 1. So the regression of the score on d is a control
        variate, which removes most of the rule's error.
        """
        means = posterior[:, None] @ scores
        centred = (scores - means).reshape(posterior.size, -1)
        self.score += means.sum(axis=(0, 1)) - (posterior * along_shift).ravel() @ centred
        self.information -= (centred.T * posterior.ravel()) @ centred

    def _add_curvatures(self, batch: Batch, u: Floats, posterior: Floats, curvatures: Any) -> None:
        """Add the posterior mean of the information given u."""
        # Each part of θ moves one input, by some columns times a factor that depends on the node.
        count, ones = batch.y.size, np.ones((batch.y.size, 1))
        parts: list[tuple[int, Floats, Any]] = [(0, batch.X.reshape(count, batch.X.shape[2]), 1.0)]
        parts += [(a, ones, 1.0) for a in range(1, len(curvatures))]
        parts += [(0, batch.Z.reshape(count, -1), u[..., j]) for j in range(len(self.F))]
        ends = np.cumsum([0, *(columns.shape[1] for _, columns, _ in parts)])
        for k, (a, first, first_factor) in enumerate(parts):
            for j, (b, second, second_factor) in enumerate(parts[: k + 1]):
                if (curvature := curvatures[max(a, b)][min(a, b)]) is None:
                    continue
                mean = (posterior * first_factor * second_factor)[:, None] @ curvature
                block = (first.T * (mean[:, 0] * batch.weights).ravel()) @ second
                self.information[ends[k] : ends[k + 1], ends[j] : ends[j + 1]] += block
                if j < k:
                    self.information[ends[j] : ends[j + 1], ends[k] : ends[k + 1]] += block.T
