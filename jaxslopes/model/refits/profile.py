"""Profile-likelihood intervals. As in lme4, a REML fit is profiled on its ML likelihood."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` only when it is used
from jaxtyping import Float

from jaxslopes.engine.analysis import DevianceFunction, deviance_function
from jaxslopes.errors import InputError, warn
from jaxslopes.hypotheses import quantile
from jaxslopes.model.record.parts import Record
from jaxslopes.model.refits.parameters import Parameter, from_free
from jaxslopes.model.refits.source import Source
from jaxslopes.model.reports.progress import Progress
from jaxslopes.sparsity import columns_of

# A parameter's limits take about as long as this many fits.
FITS = 8
# A limit is infinite if the deviance has not risen enough after this many ever longer steps.
MAX_STEPS = 14
# A correlation is searched as its Fisher transform, which counts as infinite beyond this.
PERFECT = 12.0
# A second branch is looked for where reversing a column's correlations raises the deviance by less than this.
PLAUSIBLE = 30
Vector = Float[np.ndarray, " size"]
Covariances = list[Float[np.ndarray, "q q"]]  # one for each grouping factor


class Lost(Exception):
    """A point of the profile could not be found."""


class Path(NamedTuple):
    """One side of a parameter's profile."""

    minimum: Callable[[float, list[Covariances]], float]  # the least deviance at a value, with further starts
    start: float
    step: float
    bound: float


def profile(
    source: Source, chosen: list[Parameter], level: float, watch: Progress
) -> Float[np.ndarray, "chosen 2"]:
    """Each parameter's limits, where the profile deviance has risen by the χ² quantile for `level`."""
    record = source.record
    reach = float(quantile(level, np.inf))
    source.require_direct(
        "a profile", FITS * len(chosen) * (2 if record.generalised else 1), 'use method="wald"'
    )
    source = source.with_own_columns()
    limits = np.full((len(chosen), 2), np.nan)
    options = source.start | {"max_sweeps": None} | ({} if record.generalised else {"method": "ml"})
    with source.refit(deviance_function, **options) as best:
        if best is None:
            raise InputError("the fit by maximum likelihood did not converge, so it has no profile")
        lowest = best(best.estimates.covariances, best.estimates.own).deviance
        mirrors = _mirrors(record, best, lowest)
        for i, parameter in enumerate(chosen):
            watch.show(f"profiling {parameter.name}, {i + 1} of {len(chosen)}")
            for side, sign in enumerate((-1, 1)):
                if parameter.kind == "fixed":
                    [j] = parameter.columns
                    step = sign * reach * np.linalg.norm(record.fixed.root[:, j])
                    path = Path(
                        partial(_with_fixed, source, options, j), best.estimates.beta[j], step, sign * np.inf
                    )
                else:
                    held = Held(best, parameter, [group.blocks for group in record.blueprint.groups])
                    path = Path(held.minimum, held.first, sign * reach * held.unit, held.bounds[side])
                try:
                    limits[i, side] = _outermost(path, mirrors, lowest, reach)
                except Lost as error:
                    warn(f"the profile of {parameter.name} {error}, so a limit is left blank")
            limits[i] = _reported(record, parameter, limits[i])
    return limits


def _reported(
    record: Record, parameter: Parameter, limits: Float[np.ndarray, " 2"]
) -> Float[np.ndarray, " 2"]:
    """The limits on the parameter's own scale, from the scale on which they were searched for."""
    if parameter.kind == "cor":
        return np.tanh(limits)
    if parameter.kind == "sigma":
        return np.exp(limits / 2)
    if record.generalised and parameter.kind == "family":
        low, high = from_free(record.generalised, parameter, np.array([-1.0, 1.0]))
        values = from_free(record.generalised, parameter, limits)
        return values if low < high else values[::-1]
    return limits


def _mirrors(record: Record, best: DevianceFunction, lowest: float) -> list[Covariances]:
    """The estimates with one column's correlations reversed, in each way that the data leave plausible.

    The columns are centred and scaled first, so that this does not depend on a covariate's origin.
    """
    estimates = list(best.estimates.covariances)
    mirrors = []
    for k, (group, random) in enumerate(zip(record.blueprint.groups, record.random, strict=True)):
        sizes = np.repeat(group.blocks, group.blocks)
        firsts = np.cumsum(group.blocks) - group.blocks
        for j in np.flatnonzero(sizes > 1):
            if sizes[j] == 2 and j in firsts:  # its partner gives the same
                continue
            signs = np.where(np.arange(len(sizes)) == j, -1.0, 1.0)
            reflection = random.basis * signs @ np.linalg.inv(random.basis)
            mirror = [*estimates[:k], reflection @ estimates[k] @ reflection.T, *estimates[k + 1 :]]
            if best(mirror, best.estimates.own).deviance < lowest + PLAUSIBLE:
                mirrors.append(mirror)
    return mirrors


def _outermost(path: Path, mirrors: list[Covariances], lowest: float, reach: float) -> float:
    """The limit on the estimate's branch of the profile or, if another fits better there, on the best branch."""
    limit = _limit(path, [], lowest, reach)
    if not (mirrors and np.isfinite(limit)) or limit == path.bound:
        return limit

    def is_inside(value: float) -> bool:
        with suppress(Lost):
            return path.minimum(value, mirrors) < lowest + reach**2 - 0.01
        return False

    if path.bound in (0, -PERFECT, PERFECT) and is_inside(path.bound):
        return path.bound and np.sign(path.bound) * np.inf
    return _limit(path, mirrors, lowest, reach) if is_inside(limit) else limit


def _limit(path: Path, mirrors: list[Covariances], lowest: float, reach: float) -> float:
    """The value at which the root of the deviance's rise is `reach`. That root is nearly straight in the parameter."""
    minimum, start, step, bound = path

    @cache
    def excess(value: float) -> float:
        rise = 0 if value == start else minimum(value, mirrors) - lowest
        if not rise > -0.01:
            raise Lost(
                "met a fit that did not converge"
                if np.isnan(rise)
                else "found a better fit than the estimate"
            )
        return np.sqrt(max(rise, 0)) - reach

    inner = start
    for _ in range(MAX_STEPS):
        outer = min(start + step, bound) if step > 0 else max(start + step, bound)
        if excess(outer) >= 0:
            limit = scipy.optimize.brentq(excess, inner, outer, xtol=1e-4 * abs(step))
            if abs(excess(limit)) > 0.02:
                raise Lost("jumps between local optima")
            return limit
        if outer == bound:
            break
        inner = outer
        step = step * np.clip(1.1 * reach / (excess(outer) + reach + 1e-9), 1.2, 3)
    return bound if bound == 0 else np.sign(step) * np.inf


def _with_fixed(source: Source, options: dict, j: int, value: float, mirrors: list[Covariances]) -> float:
    """The least deviance with fixed effect j held at this value. Its column becomes an offset."""
    design = source.design
    known = value * columns_of(design.X, [j])[:, 0]
    places = np.arange(design.X.shape[1])
    X = design.X * (~source.record.fixed.dropped | (places == 0))
    X = X.tocsr()[:, np.delete(places, j)] if scipy.sparse.issparse(X) else np.delete(X, j, axis=1)
    changes = {"y": design.y - known}
    if source.record.generalised:
        changes = {"offset": known if design.offset is None else design.offset + known}
    deviances = []
    for start in [options["covariances"], *mirrors]:
        with source.refit(deviance_function, X=X, **options | changes | {"covariances": start}) as best:
            if best is not None:
                deviances.append(best(best.estimates.covariances, best.estimates.own).deviance)
    return min(deviances, default=np.nan)


class Held:
    """Minimises the deviance with one variance parameter held.

    Each covariance is `LLᵀ`, with the parameter's columns first. A standard deviation is then L's first entry, and a
    correlation is the direction of its second row. The other entries are free, in units near their standard errors.
    """

    def __init__(self, best: DevianceFunction, parameter: Parameter, blocks: list[tuple[int, ...]]) -> None:
        self.best = best
        self.parameter = parameter
        self.orders = []
        self.free = []
        self.jitters = []
        units = []
        nudges = []
        for k, (covariance, sampling, count) in enumerate(
            zip(best.estimates.covariances, best.estimates.sampling, best.estimates.counts, strict=True)
        ):
            first = list(parameter.columns) * (k == parameter.group)
            order = np.array(first + [j for j in range(len(covariance)) if j not in first])
            block = np.repeat(np.arange(len(blocks[k])), blocks[k])[order]
            free = np.tril(block[:, None] == block)
            total = (np.diagonal(covariance) + sampling)[order]
            self.orders.append(order)
            self.jitters.append(1e-10 * np.diag(total))
            if len(first) == 2:
                root = self._root(k, covariance)
                self.fisher_z = np.clip(np.arcsinh(root[1, 0] / root[1, 1]), -PERFECT, PERFECT)
                free[1, 0] = False
            self.free.append(free)
            units.append(np.sqrt(total / (2 * count))[np.nonzero(free)[0]])
            nudges.append(np.eye(len(free), dtype=bool)[free])
        self.ends = np.cumsum(list(map(len, units)))
        self.units = np.concatenate([*units, best.estimates.information**-0.5])
        x = self._point(list(best.estimates.covariances))
        self.diagonal = np.concatenate([*nudges, np.zeros(len(best.estimates.own), bool)])
        self.place = (
            np.r_[0, self.ends][parameter.group] if parameter.columns else self.ends[-1] + parameter.place
        )
        self.first = x[self.place] * self.units[self.place]
        self.unit = self.units[self.place]
        self.bounds = (
            (0.0, np.inf)
            if parameter.kind == "sd"
            else (-np.inf, np.r_[best.estimates.most, 0][parameter.place])
        )
        if parameter.kind == "cor":
            self.first = self.fisher_z
            self.bounds = (-PERFECT, PERFECT)
            self.unit = best.estimates.counts[parameter.group] ** -0.5
        self.solved = {self.first: x}

    def minimum(self, value: float, mirrors: list[Covariances]) -> float:
        """The least deviance with the parameter held at this value, on the scale of the search."""
        low = np.full(len(self.units), -np.inf)
        high = np.r_[np.full(self.ends[-1], np.inf), self.best.estimates.most] / self.units
        # A point beyond this one may lie in another valley, so it starts from the nearest on the estimate's side.
        inner = [each for each in self.solved if min(self.first, value) <= each <= max(self.first, value)]
        near = self.solved[min(inner, key=lambda each: abs(each - value))]
        starts = [self._nudged(near), *(self._nudged(self._point(each)) for each in mirrors)]
        if self.parameter.kind == "cor":
            self.fisher_z = value
            low[self.place : self.place + 2] = 0
            starts += [near, self.solved[self.first]][: len(inner)]
        else:
            low[self.place] = high[self.place] = value / self.units[self.place]
        if (low == high).all():
            return self._deviance(low)[0]
        options = {
            "jac": True,
            "method": "SLSQP",
            "bounds": scipy.optimize.Bounds(low, high),
            "options": {"ftol": 1e-6, "maxiter": 200},
        }
        found = min(
            (scipy.optimize.minimize(self._deviance, x.clip(low, high), **options) for x in starts),
            key=lambda each: each.fun,
        )
        if found.status == 9:
            raise Lost("did not converge")
        self.solved[value] = found.x
        return found.fun

    def _root(self, k: int, covariance: Float[np.ndarray, "q q"]) -> Float[np.ndarray, "q q"]:
        return np.linalg.cholesky(covariance[np.ix_(self.orders[k], self.orders[k])] + self.jitters[k])

    def _point(self, covariances: Covariances) -> Vector:
        """The point of the search that has these covariances."""
        roots = [self._root(k, covariance) for k, covariance in enumerate(covariances)]
        if self.parameter.kind == "cor":
            root = roots[self.parameter.group]
            root[1, 1] = np.hypot(*root[1, :2])
        entries = [root[free] for root, free in zip(roots, self.free, strict=True)]
        return np.concatenate([*entries, self.best.estimates.own]) / self.units

    def _nudged(self, x: Vector) -> Vector:
        """The point with L's diagonal moved a little way from zero, where the deviance is always stationary."""
        return np.where(self.diagonal & (abs(x) < 0.3), 0.3, x)

    def _deviance(self, x: Vector) -> tuple[float, Vector]:
        """The deviance and its gradient, at a point of the search."""
        *entries, own = np.split(x * self.units, self.ends)
        roots = [np.zeros(free.shape) for free in self.free]
        for root, free, values in zip(roots, self.free, entries, strict=True):
            root[free] = values
        if correlation := self.parameter.kind == "cor":
            direction = np.array([np.tanh(self.fisher_z), 1 / np.cosh(self.fisher_z)])
            roots[self.parameter.group][1, :2] = roots[self.parameter.group][1, 1] * direction
        unordered = [root[np.argsort(order)] for root, order in zip(roots, self.orders, strict=True)]
        evaluation = self.best([root @ root.T for root in unordered], own)
        if np.isnan(evaluation.deviance):
            raise Lost("met a fit that did not converge")
        slopes = [
            2 * (G @ root)[order]
            for G, root, order in zip(evaluation.covariances, unordered, self.orders, strict=True)
        ]
        if correlation:
            slopes[self.parameter.group][1, 1] = slopes[self.parameter.group][1, :2] @ direction
        gradient = np.concatenate(
            [*(slope[free] for slope, free in zip(slopes, self.free, strict=True)), evaluation.own]
        )
        return evaluation.deviance, gradient * self.units
