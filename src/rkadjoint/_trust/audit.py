"""The default check of a gradient that a framework has pulled through `solve`."""

from typing import NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.operation import PulledGradient
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.inputs import is_network
from rkadjoint._problem.options import Options
from rkadjoint._results import Report
from rkadjoint._trust import suspicion, tightening
from rkadjoint._typing import Arrays, NumpyArray
from rkadjoint._warnings import warn


class GradientAudit(NamedTuple):
    """The `Auditor` of the solves of one ODE. It works on the host, after the reverse sweep."""

    options: Options
    ode: Ode

    def __call__(self, adapter: Adapter, gradient: PulledGradient) -> None:
        """Warn if the gradient is not finite, or far off."""
        known = gradient.on_host(adapter)
        if known is None:
            return
        counts = Report.of(known.report)
        if counts.status.any():
            return
        with np.errstate(all="ignore"):
            message = self._complaint(adapter, known, counts)
        if message is not None:
            warn(message)

    def _complaint(self, adapter: Adapter, gradient: PulledGradient, counts: Report) -> str | None:
        """The warning that is due, if any."""
        response = sum(map(_response, gradient.cotangents, gradient.inputs))
        weights = [np.abs(bar) for bar in gradient.bars]
        objective = sum(map(_weighted_size, weights, gradient.outputs))
        if not np.isfinite(objective):
            return None
        if not np.isfinite(response):
            is_finite = all(np.isfinite(x).all() for x in gradient.cotangents)
            return None if is_finite else suspicion.NOT_FINITE
        if not suspicion.can_be_repeated(self.options, self.ode):
            return None

        rtol = min(tightening.rtols_of(self.options, gradient.settings).tolist())
        atol = min(tightening.atols_of(self.options, gradient.settings).tolist())
        allowed = rtol * objective + atol * sum(float(x.sum()) for x in weights)
        sizes = suspicion.Sizes(objective, allowed, response)
        steps = float(counts.accepted.max())
        level = float(sizes.suspicion(np, steps))
        if level <= suspicion.SUSPECT:
            return None
        if level <= suspicion.SUSPECT_IN_NETWORK and is_network(gradient.inputs):
            return None
        kind = self.ode.size, self.ode.footprint, self.options.method, rtol, atol
        suspect = suspicion.Suspect(kind, steps, level)
        if suspicion.was_cleared(suspect):
            return None

        error = self._relative_error(adapter, gradient, counts, rtol)
        least = float(sizes.noise(np)) / response
        if error <= max(suspicion.CLEARLY_GOOD, least):
            suspicion.CLEARED.append(suspect)
        return suspicion.DOUBTFUL if error > max(suspicion.FAR_OFF, least) else None

    def _relative_error(
        self, adapter: Adapter, gradient: PulledGradient, counts: Report, rtol: float
    ) -> float:
        """The largest change of the gradient in a repeat, over its largest entry; or NaN."""
        eps = float(np.finfo(gradient.outputs[0].dtype).eps)
        attempts = (counts.accepted + counts.rejected).max()
        factor = float(tightening.factor_for_check(np, self.options, rtol, eps, attempts))
        settings = tightening.scaled(np, self.options, gradient.settings, factor)
        repeat = [adapter.to_numpy(x) for x in gradient.again(settings)]
        change = _largest(tuple(map(np.subtract, repeat, gradient.cotangents)))
        return float(change / np.minimum(_largest(gradient.cotangents), _largest(tuple(repeat))))


def _response(cotangent: NumpyArray, x: NumpyArray) -> float:
    """The change of the objective if each entry of `x` moved by its size (if all are 0, by 1)."""
    return float(np.abs(cotangent * x if x.any() else cotangent).sum())


def _weighted_size(weights: NumpyArray, outputs: NumpyArray) -> float:
    """The sum of the sizes of the outputs, by their weights. Those of no weight may be NaN."""
    return float(np.abs(weights * outputs).sum(where=weights != 0))


def _largest(arrays: Arrays) -> float:
    """The largest size of any entry, or NaN if one is."""
    return float(np.max([np.abs(x).max(initial=0) for x in arrays]))
