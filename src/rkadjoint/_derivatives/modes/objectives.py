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
"""The most bytes of one cotangent with all its lanes. A larger one is slower for each lane."""

ENOUGH_LANES = 64
"""The lanes in a group from which the work that every group repeats no longer matters."""

GROUP_COST = 2
"""The work that every group repeats, counted in lanes."""


class Request(NamedTuple):
    """The options of `sensitivities` that shape the program."""

    mode: str
    lanes: int | None
    workers: int
    bump: float | None
    output_room: int | None = None
    """The output times that the budget of the lanes allows for. None takes their exact number."""
    report_room: int = 0
    """The outputs that report firings, for which that budget allows."""


class Answer(NamedTuple):
    """What a mode finds."""

    run: Run
    """The plain forward pass."""
    value: Array
    """The M objectives."""
    derivatives: Arrays
    """An array of shape `(M, *input.shape)` for each input in `wrt`."""
    trouble: Array | None = None
    """The rows of `trouble_rows`, if the mode has solves of its own."""
    responses: Array | None = None
    """What `responses_of` gives for the derivatives, if the mode has found that on the way."""


def trouble_rows(ivp: Ivp, lanes: int, status: Scalar, drift: Scalar) -> Array:
    """A row for each lane: the status of the mode's own solve, and how far a backsolve drifted."""
    row = ivp.timeline.on_device(ivp.loops.host.asarray([status, drift]))
    return ivp.loops.xp.broadcast_to(row, (lanes, 2))


@dataclass(frozen=True)
class Objectives:
    """The M objectives of a problem, and the inputs `wrt` by which to differentiate them."""

    ivp: Ivp
    request: Request
    wrt: Wrt
    count: int
    """M, the number of objectives."""
    function: Callable[[Array, Inputs], Array]
    """The vector of the objectives, from the `states` and the inputs."""
    reads_inputs: bool
    """False if the function only picks entries of the states. It then takes leading axes too."""
    reads_t_eval: bool
    """False if it reads no time, and no state but the last."""
    pull_jumps: Callable[[Array, Array], tuple[Arrays, Array]] | None
    """The pullback from the known times to the parameters that set them, if some do. It takes
    `y_final` and the cotangents, and also says whether a dependence is unclear."""

    @property
    def direct(self) -> Wrt:
        """The part of `wrt` that the function may read by itself."""
        if not self.reads_inputs:
            return Wrt()
        return self.wrt._replace(times=self.wrt.times and self.reads_t_eval, jumps=False)

    def states(self, outputs: Array) -> Array:
        """The rows of some outputs that the function reads: any at `t_eval`, and the last."""
        first = self.ivp.ode.events.rows if self.reads_t_eval else -1
        return outputs[..., first:, :]

    def at(self, states: Array, *direct: Array) -> Array:
        """The objectives as a function of the `states` and of the inputs in `direct`."""
        return self.of(states, self.direct.put(self.ivp.inputs, direct))

    def of(self, states: Array, inputs: Inputs) -> Array:
        """The objectives as a function of the `states` and of all the inputs."""
        if self.ivp.nonnegative is not None:
            states = self.ivp.nonnegative.outputs(states)
        return self.function(states, inputs)

    def direct_inputs(self) -> Arrays:
        """The values of the inputs in `direct`."""
        return self.direct.pick(self.ivp.inputs)

    def lanes(self, total: int, best: int | None = None) -> int:
        """How many of `total` lanes go together. `best` is the most that suits the model."""
        lanes = self.request.lanes
        if lanes is None:
            lanes = self._quickest_lanes(total, best)
        return max(min(lanes, total), 1)

    def _quickest_lanes(self, total: int, best: int | None) -> int:
        """The size of group, within the budget, with which the workers finish soonest."""
        ivp = self.ivp
        workers = self.request.workers
        if best is None:
            in_cache = CACHED_BYTES // (ivp.ode.size * ivp.loops.itemsize)
            best = max(in_cache, ENOUGH_LANES)
        affordable = max(_memory.LANE_BUDGET // (workers * self._bytes_per_lane()), 1)
        most = min(affordable, best)

        multiple = ivp.loops.lane_multiple
        sizes = range(multiple, min(most, total + multiple) + 1, multiple)

        def duration(lanes: int) -> int:
            return ceil(total / (workers * lanes)) * (lanes + GROUP_COST)

        return min(sizes, key=duration, default=most)

    def _bytes_per_lane(self) -> int:
        """Roughly the memory of one lane, counting the copies that a sweep makes."""
        ivp = self.ivp
        room = self.request.output_room
        outputs = (ivp.inputs.times.shape[0] if room is None else room) + self.request.report_room
        objectives = room * ivp.ode.size if self.reads_t_eval and room is not None else self.count
        states = 2 * len(ivp.method.nodes) + 3 * outputs
        # All times are left out, so that one program serves any number of them.
        arrays = self.wrt._replace(times=False, jumps=False).pick(ivp.inputs)
        inputs = sum(prod(array.shape) for array in arrays)
        numbers = states * ivp.ode.size + ivp.ode.footprint + 2 * inputs + objectives
        return numbers * ivp.loops.itemsize

    def unit_vectors(self, first: Scalar, lanes: int, size: int, dtype: Any) -> Array:
        """So many rows of the identity from row `first` on, and zeros beyond its edges."""
        loops = self.ivp.loops
        rows = loops.xp.arange(lanes, device=loops.device) + first
        columns = loops.xp.arange(size, device=loops.device)
        return loops.xp.astype(rows[:, None] == columns, dtype)

    def in_groups(self, total: int, lanes: int, group: Callable[[Scalar], Arrays]) -> Arrays:
        """Stack `group(first)`, which covers `lanes` lanes from `first` on, up to `total`."""
        if lanes >= total:
            return group(0)
        return self.ivp.loops.stacked_groups(total, lanes, self.request.workers, group)
