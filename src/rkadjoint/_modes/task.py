"""What every mode is asked to do, and the groups of lanes in which it does it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from math import ceil, prod
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from rkadjoint import _memory
from rkadjoint._adapters.control import Buffer
from rkadjoint._forward.integrate import Run
from rkadjoint._problem import TIMES, Mask, Problem, replaced, selected
from rkadjoint._typing import Array, Arrays, Scalar

CACHED_BYTES = 2 * _memory.MIB
"""Of one cotangent with all its lanes. A larger one is slower for each lane."""
ENOUGH_LANES = 64
"""With this many, the work that every group repeats no longer matters."""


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
    """For each input in the mask, of shape `(M, *input.shape)`."""
    trouble: Array | None = None
    """For each lane, the status of the mode's own solve and how far a backsolve drifted."""


@dataclass(frozen=True)
class Task:
    problem: Problem
    request: Request
    mask: Mask
    count: int
    """M, the number of objectives."""
    objective: Callable[..., Array]
    """`objective(outputs, *inputs)`, a vector."""
    direct: Mask
    """The part of `mask` that the objective may read by itself."""
    pull_jumps: Callable[[Array, Array], tuple[dict[int, Array], Array]] | None
    """From `y_final` and cotangents of the jumps, those of the parameters that are their times."""

    def objective_at(self, outputs: Array, *direct: Array) -> Array:
        return self.objective(outputs, *replaced(self.problem.inputs, self.direct, direct))

    def direct_inputs(self) -> Arrays:
        return selected(self.problem.inputs, self.direct)

    def lanes(self, total: int) -> int:
        """How many of `total` lanes go together: by default, as many as the budget holds."""
        problem, workers = self.problem, self.request.workers
        lanes = self.request.lanes
        if lanes is None:
            rows = 2 * problem.scheme.stages + 3 * problem.inputs[TIMES].shape[0]
            inputs = sum(prod(array.shape) for array in selected(problem.inputs, self.mask))
            numbers = rows * problem.ode.size + problem.ode.footprint + 2 * inputs + self.count
            lanes = max(_memory.LANE_BUDGET // (workers * numbers * problem.control.itemsize), 1)
            in_cache = CACHED_BYTES // (problem.ode.size * problem.control.itemsize)
            lanes = min(lanes, max(in_cache, ENOUGH_LANES))
            lanes = ceil(total / (workers * ceil(total / (workers * lanes))))
        return max(min(lanes, total), 1)

    def unit_vectors(self, first: Scalar, lanes: int, size: int, dtype: Any) -> Array:
        """Rows `first` onwards of the identity, and zeros beyond its edges."""
        xp, device = self.problem.control.xp, self.problem.control.device
        rows, columns = xp.arange(lanes, device=device) + first, xp.arange(size, device=device)
        return xp.astype(rows[:, None] == columns, dtype)

    def in_groups(self, total: int, lanes: int, group: Callable[[Scalar], Arrays]) -> Arrays:
        """Stack `group(first)`, which covers `lanes` lanes from `first` on, up to `total`."""
        if lanes >= total:
            return group(0)
        problem, control = self.problem, self.problem.control
        workers = min(self.request.workers, ceil(total / lanes))

        def on_a_worker(first: Scalar) -> Arrays:
            with problem.adapter._running():
                return group(first)

        def sweep_round(mapper: Any, state: tuple[Scalar, Any]) -> tuple[Scalar, Any]:
            start, buffers = state
            # The last group overlaps the one before, so that all have one shape.
            firsts = [
                control.scalars.minimum(start + k * lanes, total - lanes) for k in range(workers)
            ]
            firsts = firsts if control.traced else sorted(set(firsts))
            for first, blocks in zip(firsts, mapper(on_a_worker, firsts), strict=True):
                buffers = buffers or allocate(blocks)
                buffers = tuple(
                    control.write(b, first, x) for b, x in zip(buffers, blocks, strict=True)
                )
            return start + workers * lanes, buffers

        def allocate(blocks: Arrays) -> tuple[Buffer, ...]:
            return tuple(Buffer(control.empty((total, *b.shape[1:]), b.dtype)) for b in blocks)

        def all_rounds(mapper: Any) -> Arrays:
            buffers = allocate(control.shapes_of(lambda: group(0))) if control.traced else None
            _, buffers = control.while_loop(
                lambda state: state[0] < total,
                lambda state: sweep_round(mapper, state),
                (0, buffers),
            )
            return tuple(buffer.content for buffer in buffers or ())

        # A compiler runs the independent groups of a round on its own threads.
        if workers == 1 or control.traced:
            return all_rounds(map)
        with (
            threadpool_limits(1, "blas"),
            ThreadPoolExecutor(workers, initializer=problem.adapter._use_one_thread) as pool,
        ):
            return all_rounds(pool.map)
