"""The members of `Loops` that change only the speed. The defaults are right on any backend."""

import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

from rkadjoint._contract.loops.control_flow import ControlFlow
from rkadjoint._contract.loops.storage import Buffer, Storage
from rkadjoint._contract.rows import Rows, SeparateRows
from rkadjoint._typing import Array, Arrays, Carry, Scalar

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


class _Covered(NamedTuple, Generic[Carry]):
    """How many rows a loop over blocks has covered, and what it carries."""

    rows: Scalar
    carry: Carry


class Tuning(ControlFlow, Storage):
    """Budgets, and the operations for which a backend may know a quicker way."""

    # Budgets

    keeps_steps = True
    """Whether `checkpoints="auto"` keeps whole steps, where shelves grow, or only their states."""

    deferred_cotangents: float = 4096
    """The cotangents, over all lanes, from which stages are pulled back to parameters together."""

    deferred_steps = 64
    """How many steps are pulled back together. A compiled loop pays for all, however few run."""

    deferred_bytes = 16 * 2**20
    """The bytes of cotangents that are added at once. A larger array is fresh, slow memory."""

    lane_multiple = 1
    """Lanes are quickest in multiples of this."""

    # Compilation

    def each_stage(self, stages: range, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
        """Call `body(m, carry)` for each stage `m`. A compiler may roll this into one loop."""
        for m in stages:
            carry = body(m, carry)
        return carry

    def fuse(self, key: Hashable, kernel: Kernel) -> Kernel:
        """Compile a function that depends on nothing but its arguments and `key`, if not None."""
        return kernel

    # Sums and products

    def items(self, count: int, like: Array) -> Rows:
        """Make room for `count` arrays of the shape of `like`, which will be kept."""
        return SeparateRows((None,) * count)

    def contract(self, weights: Array, matrix: Array, scale: float, base: Array | None) -> Array:
        """Compute `base + scale * weights @ matrix`, where a `base` of None is zero."""
        total = (scale * weights) @ matrix
        if base is not None:
            total += base
        return total

    def matmul(self, left: Array, right: Array) -> Array:
        """Multiply two matrices, in the full precision of their dtype."""
        return left @ right

    def entrywise(self, formula: Callable[..., Array], *arrays: Array) -> Array:
        """Apply a formula of arithmetic to arrays of one dtype, in one pass if that can be done."""
        return formula(*arrays)

    def mixtures(self, weights: Array, rows: Rows, base: Array) -> Array:
        """Compute `base + weights[i] @ rows` for each `i`. The rows and `base` are vectors."""
        return base[None, :] + self.matmul(weights, rows.stacked(self.xp))

    def running_total(self, zeros: Array | None) -> Any:
        """Turn an `accumulator` into a total that may be added to in place, or lazily.

        Nothing may happen to it but `total = add(total, term)`, and then `final_total`.
        """
        return zeros

    def final_total(self, total: Any) -> Array | None:
        """Read a `running_total`."""
        return total

    # Groups of lanes

    def overlapping_blocks(
        self, total: int, width: int, body: Callable[[Scalar, Scalar, Carry], Carry], carry: Carry
    ) -> Carry:
        """Cover `total` rows with calls of `body(first, done, carry)`, each for `width` of them.

        So that all blocks have one shape, the last may start before the rows that are `done` end.
        """

        def unfinished(covered: _Covered[Carry]) -> Scalar:
            return covered.rows < total

        def next_block(covered: _Covered[Carry]) -> _Covered[Carry]:
            first = self.scalars.minimum(covered.rows, total - width)
            return _Covered(covered.rows + width, body(first, covered.rows, covered.carry))

        return self.while_loop(unfinished, next_block, _Covered(0, carry)).carry

    def stacked_groups(
        self, total: int, lanes: int, workers: int, group: Callable[[Scalar], Arrays]
    ) -> Arrays:
        """Compute arrays of `total` rows, of which `group(first)` gives `lanes` at a time.

        Up to `workers` threads share the groups.
        """
        workers = min(workers, math.ceil(total / lanes))

        def allocate(blocks: Arrays) -> tuple[Buffer, ...]:
            shapes = [(total, *block.shape[1:]) for block in blocks]
            pairs = zip(shapes, blocks, strict=True)
            return tuple(Buffer(self.empty(shape, block.dtype)) for shape, block in pairs)

        def store(buffers: tuple[Buffer, ...], first: Scalar, blocks: Arrays) -> tuple[Buffer, ...]:
            if not buffers:
                buffers = allocate(blocks)
            pairs = zip(buffers, blocks, strict=True)
            return tuple(self.write(buffer, first, block) for buffer, block in pairs)

        def on_this_thread(
            first: Scalar, _done: Scalar, buffers: tuple[Buffer, ...]
        ) -> tuple[Buffer, ...]:
            return store(buffers, first, group(first))

        def on_a_worker(first: Scalar) -> Arrays:
            with self.adapter.registration.running(on_a_worker=True):
                return group(first)

        # An eager loop learns the shapes from its first group, but a compiled one needs them now.
        buffers = allocate(self.shapes_of(lambda: group(0))) if self.compiled else ()
        if workers == 1 or buffers:
            buffers = self.overlapping_blocks(total, lanes, on_this_thread, buffers)
        else:
            firsts = [min(first, total - lanes) for first in range(0, total, lanes)]
            with threadpool_limits(1, "blas"), ThreadPoolExecutor(workers) as pool:
                for first, blocks in zip(firsts, pool.map(on_a_worker, firsts), strict=True):
                    buffers = store(buffers, first, blocks)
        return tuple(buffer.content for buffer in buffers)
