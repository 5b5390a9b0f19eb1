"""What every mode is asked to do, and the groups of lanes in which it does it."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, prod
from typing import Any, NamedTuple

from rkadjoint import _memory
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Run
from rkadjoint._problem.inputs import Inputs, Wrt
from rkadjoint._typing import Array, Arrays, Scalar

CACHED_BYTES = 2 * _memory.MIB
"""Of one cotangent with all its lanes. A larger one is slower for each lane."""
ENOUGH_LANES = 64
"""With this many, the work that every group repeats no longer matters."""
GROUP_COST = 2
"""That work, in lanes."""


class Request(NamedTuple):
    """The options of `sensitivities` that shape the program."""

    mode: str
    lanes: int | None
    workers: int
    bump: float | None


class Answer(NamedTuple):
    run: Run
    value: Array
    derivatives: Arrays
    """For each input in `wrt`, of shape `(M, *input.shape)`."""
    trouble: Array | None = None
    """For each lane, the status of the mode's own solve and how far a backsolve drifted."""


@dataclass(frozen=True)
class Objectives:
    ivp: Ivp
    request: Request
    wrt: Wrt
    count: int
    """M, the number of objectives."""
    function: Callable[[Array, Inputs], Array]
    """Of the outputs and the inputs: a vector."""
    direct: Wrt
    """The part of `wrt` that the function may read by itself."""
    pull_jumps: Callable[[Array, Array], tuple[Arrays, Array]] | None
    """From `y_final` and cotangents of the known times, those of the parameters that set them."""

    def at(self, outputs: Array, *direct: Array) -> Array:
        return self.function(outputs, self.direct.put(self.ivp.inputs, direct))

    def direct_inputs(self) -> Arrays:
        return self.direct.pick(self.ivp.inputs)

    def only_direct(self, derivatives: Arrays) -> Arrays:
        return self.direct.pick(self.wrt.named(derivatives))

    def lanes(self, total: int, best: int | None = None) -> int:
        """How many of `total` lanes go together. By default no more than the `best` or than the
        budget holds, and so many that the workers finish soonest."""
        ivp, workers, multiple = self.ivp, self.request.workers, self.ivp.loops.lane_multiple
        lanes = self.request.lanes
        if lanes is None:
            rows = 2 * len(ivp.method.nodes) + 3 * (ivp.inputs.times.shape[0] + ivp.ode.events.rows)
            inputs = sum(prod(array.shape) for array in self.wrt.pick(ivp.inputs))
            numbers = rows * ivp.ode.size + ivp.ode.footprint + 2 * inputs + self.count
            lanes = max(_memory.LANE_BUDGET // (workers * numbers * ivp.loops.itemsize), 1)
            in_cache = CACHED_BYTES // (ivp.ode.size * ivp.loops.itemsize)
            most = min(lanes, best or max(in_cache, ENOUGH_LANES))
            sizes = range(multiple, min(most, total + multiple) + 1, multiple) or [most]
            lanes = min(sizes, key=lambda n: ceil(total / (workers * n)) * (n + GROUP_COST))
        return max(min(lanes, total), 1)

    def unit_vectors(self, first: Scalar, lanes: int, size: int, dtype: Any) -> Array:
        """Rows `first` onwards of the identity, and zeros beyond its edges."""
        xp, device = self.ivp.loops.xp, self.ivp.loops.device
        rows, columns = xp.arange(lanes, device=device) + first, xp.arange(size, device=device)
        return xp.astype(rows[:, None] == columns, dtype)

    def in_groups(self, total: int, lanes: int, group: Callable[[Scalar], Arrays]) -> Arrays:
        """Stack `group(first)`, which covers `lanes` lanes from `first` on, up to `total`."""
        if lanes >= total:
            return group(0)
        return self.ivp.loops.stacked_groups(total, lanes, self.request.workers, group)
