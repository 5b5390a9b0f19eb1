"""The default check of a gradient that a framework has pulled through `solve`.

It runs after every reverse sweep, so it turns to Python's numbers as soon as it can.
"""

from dataclasses import dataclass
from math import isfinite

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.loops import Loops
from rkadjoint._contract.operation import PulledGradient
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.inputs import is_network
from rkadjoint._problem.options import Options
from rkadjoint._results import Report
from rkadjoint._trust import suspicion, tightening
from rkadjoint._typing import Arrays, NumpyArray
from rkadjoint._warnings import warn


@dataclass(frozen=True, eq=False)
class GradientAudit:
    """The `Auditor` of the solves of one ODE."""

    options: Options
    ode: Ode

    def __call__(self, adapter: Adapter, gradient: PulledGradient) -> None:
        """Warn if the gradient is not finite, or far off."""
        known = gradient.on_host(adapter)
        if known is None:
            return
        counts = _worst_of(known.report)
        if counts.status:
            return
        weight = objective = response = 0.0
        for bar, output in zip(known.bars, known.outputs, strict=True):
            weights = np.abs(bar)
            weight += _total(weights)
            objective += _weighted_size(weights, output)
        if not isfinite(objective + weight):
            return
        for cotangent, x in zip(known.cotangents, known.inputs, strict=True):
            # Each entry moves by its own size, or by 1 if all are zero.
            response += _weighted_size(np.abs(cotangent), x) or _total(np.abs(cotangent))

        if not isfinite(response):
            # With check_finite=False, the results that have no weight may be the cause.
            is_needless = self.options.check_finite or _are_finite(known.outputs)
            if is_needless and not _are_finite(known.cotangents):
                warn(suspicion.NOT_FINITE)
        elif suspicion.can_be_repeated(self.options, self.ode):
            settings = known.settings.tolist()
            rtol = min(tightening.rtols_of(self.options, settings))
            atol = min(tightening.atols_of(self.options, settings))
            sizes = suspicion.Sizes(objective, rtol * objective + atol * weight, response)
            if self._is_far_off(adapter, known, counts, sizes):
                warn(suspicion.DOUBTFUL)

    def _is_far_off(
        self, adapter: Adapter, gradient: PulledGradient, counts: Report, sizes: suspicion.Sizes
    ) -> bool:
        """Whether the gradient is suspect, and a repeat confirms that."""
        level = sizes.suspicion(Loops.scalars, counts.accepted)
        if level <= suspicion.SUSPECT:
            return False
        if level <= suspicion.SUSPECT_IN_NETWORK and is_network(gradient.inputs):
            return False
        suspect = suspicion.Suspect.of(
            self.options, self.ode, gradient.settings, counts.accepted, level
        )
        if suspicion.was_cleared(suspect):
            return False
        error = self._relative_error(adapter, gradient, counts)
        least = sizes.noise(Loops.scalars) / sizes.response
        if error <= max(suspicion.CLEARLY_GOOD, least):
            suspicion.CLEARED.append(suspect)
        return error > max(suspicion.FAR_OFF, least)

    def _relative_error(self, adapter: Adapter, gradient: PulledGradient, counts: Report) -> float:
        """The largest change of the gradient in a repeat, over its largest entry; or NaN."""
        eps = float(np.finfo(gradient.outputs[0].dtype).eps)
        rtol = tightening.rtols_of(self.options, gradient.settings).min()
        attempts = counts.accepted + counts.rejected
        factor = float(tightening.factor_for_check(np, self.options, rtol, eps, attempts))
        settings = tightening.scaled(np, self.options, gradient.settings, factor)
        repeat = tuple(adapter.to_numpy(x) for x in gradient.again(settings))
        with np.errstate(all="ignore"):
            change = _largest(tuple(map(np.subtract, repeat, gradient.cotangents)))
            return float(change / np.minimum(_largest(gradient.cotangents), _largest(repeat)))


def _worst_of(reports: NumpyArray) -> Report:
    """The report of a solve, or the largest of each count among the members of a batch."""
    if reports.ndim > 1:
        reports = reports.reshape(-1, reports.shape[-1]).max(axis=0)
    return Report(*reports.tolist())


def _are_finite(arrays: Arrays) -> bool:
    return all(np.isfinite(x).all() for x in arrays)


def _total(sizes: NumpyArray) -> float:
    return float(np.add.reduce(sizes, axis=None))


def _weighted_size(weights: NumpyArray, values: NumpyArray) -> float:
    """The sum of the sizes of the values, by weights that may have a leading axis of lanes.

    A value of no weight does not count, and may be NaN.
    """
    if weights.size != values.size:
        weights = weights.sum(axis=0)
    total = float(np.vdot(weights, np.abs(values)))
    if isfinite(total):
        return total
    counted = np.where(weights.reshape(values.shape) == 0, 0, np.abs(values))
    return float(np.vdot(weights, counted))


def _largest(arrays: Arrays) -> float:
    """The largest size of any entry, or NaN if one is."""
    return float(np.max([np.abs(x).max(initial=0) for x in arrays]))
