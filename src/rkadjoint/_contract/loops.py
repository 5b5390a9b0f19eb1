"""Loops, branches and buffers, as plain Python. A compiling adapter overrides them.

The core keeps two kinds of array. States and parameters belong to `Loops.xp` and stay on their
device. Times and counters belong to `Loops.host`: here Python numbers and NumPy arrays, so that
an eager step synchronises once; in a compiled loop, traced arrays.
"""

import math
from collections.abc import Callable, Hashable, MutableMapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from rkadjoint import _memory
from rkadjoint._contract.rows import MatrixRows, Rows, SeparateRows
from rkadjoint._typing import Array, Arrays, Carry, Namespace, Scalar

Function = TypeVar("Function", bound=Callable[..., Any])


class Buffer(NamedTuple):
    """Large data that a loop updates in place, through the methods of `Loops` alone."""

    content: Any


Solve = Callable[[Array, bool], Array]
"""`solve(rows, transposed)`: the solutions of a linear system, for right-hand sides in rows."""

DENSE_SIZE = 40
"""The size at which a dense Jacobian and its factors cost a call of a vectorised `f`."""


def finite_part(xp: Namespace, x: Array) -> Array:
    """For a derivative that is infinite at one point, as that of a square root is at zero."""
    return xp.where(xp.isfinite(x), x, xp.zeros_like(x))


class _PythonScalars:
    """The scalar subset of the array API, several times quicker than NumPy's."""

    minimum = staticmethod(min)
    maximum = staticmethod(max)
    floor = staticmethod(math.floor)
    isfinite = staticmethod(math.isfinite)

    @staticmethod
    def where(condition: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
        return if_true if condition else if_false

    @staticmethod
    def logical_not(condition: Scalar) -> bool:
        return not condition


class Loops:
    """How the core's loops run, for states of one `dtype` on one `device`."""

    host: Namespace = np
    scalars: Namespace = _PythonScalars

    compiled = False
    """Whether times and counters are unknown to Python."""

    grows = True
    """Whether a shelf grows as it is filled, and is changed in place. Otherwise it is a value."""

    keeps_pullbacks = True
    """Whether a stage's pullback can outlive the step that made it."""

    keeps_steps = True
    """Whether `checkpoints="auto"` keeps whole steps, where shelves grow, or only their states."""

    spare_bytes = 0
    """For whole steps, beside `checkpoints=n`. No more than `n` of them are kept."""

    deferred_cotangents: float = 4096
    """From this many, over all lanes, stages wait to be pulled back to the parameters together."""

    deferred_steps = 64
    """How many steps wait together. A compiled loop pays for all, however few there are."""

    deferred_bytes = 16 * 2**20
    """Of the cotangents that are added at once. A larger array is fresh memory, slow to touch."""

    lane_multiple = 1
    """Lanes are quickest in multiples of this."""

    def __init__(self, adapter: Any, dtype: Any, device: Any) -> None:
        self.adapter = adapter
        self.xp: Namespace = adapter.xp
        self.dtype = dtype
        self.device = device
        info = self.xp.finfo(dtype)
        self.real_dtype = self.xp.float32 if info.bits == 32 else self.xp.float64
        self.eps = float(info.eps)
        self.tiny = float(info.smallest_normal)
        self.itemsize = info.bits // 8 * (1 if dtype == self.real_dtype else 2)

    # Between the host and the device

    def to_host(self, array: Array) -> Array:
        if not isinstance(array, np.ndarray):
            array = self.adapter.to_numpy(array)
        return array.astype(np.float64, copy=False)

    def to_device(self, array: Array, dtype: Any) -> Array:
        return self.xp.asarray(array, dtype=dtype, device=self.device)

    def scalar(self, value: Array) -> Scalar:
        return float(value)

    def flag(self, value: Array) -> Scalar:
        return bool(value)

    def integer(self, value: Array) -> Scalar:
        return int(value)

    def representable(self, time: Scalar) -> Scalar:
        """`time` rounded to the precision in which `f` will see it."""
        return float(np.float32(time)) if self.eps > 1e-10 else time

    def count_up_to(self, ascending: Array, value: Scalar) -> Scalar:
        return int(ascending.searchsorted(value, "right"))

    # Loops and branches

    def while_loop(
        self, unfinished: Callable[[Carry], Scalar], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        while unfinished(carry):
            carry = body(carry)
        return carry

    def when(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """`body(carry)` if `condition` else `carry`, for a body that is cheap or usually runs."""
        return body(carry) if condition else carry

    def rarely(self, condition: Scalar, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """Like `when`, for a body that must cost nothing when it is skipped."""
        return body(carry) if condition else carry

    def each_stage(self, stages: range, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
        for m in stages:
            carry = body(m, carry)
        return carry

    def each_block(
        self, start: Scalar, stop: Scalar, body: Callable[[Any, int, Carry], Carry], carry: Carry
    ) -> Carry:
        """Cover `start:stop` with calls of `body(first, count, carry)`."""
        return body(start, stop - start, carry) if stop > start else carry

    def overlapping_blocks(
        self, total: int, width: int, body: Callable[[Scalar, Scalar, Carry], Carry], carry: Carry
    ) -> Carry:
        """Cover `total` rows with calls of `body(first, done, carry)`, each for `width` of them.

        So that all blocks have one shape, the last may start before the rows that are `done` end.
        """

        def block(state: tuple[Scalar, Carry]) -> tuple[Scalar, Carry]:
            done, carry = state
            return done + width, body(self.scalars.minimum(done, total - width), done, carry)

        return self.while_loop(lambda state: state[0] < total, block, (0, carry))[1]

    def stacked_groups(
        self, total: int, lanes: int, workers: int, group: Callable[[Scalar], Arrays]
    ) -> Arrays:
        """The `total` rows of which `group(first)` gives `lanes`, on up to `workers` threads."""
        workers = min(workers, math.ceil(total / lanes))

        def allocated(blocks: Arrays) -> tuple[Buffer, ...]:
            return tuple(Buffer(self.empty((total, *b.shape[1:]), b.dtype)) for b in blocks)

        def written(buffers: Any, first: Scalar, blocks: Arrays) -> tuple[Buffer, ...]:
            pairs = zip(buffers or allocated(blocks), blocks, strict=True)
            return tuple(self.write(buffer, first, block) for buffer, block in pairs)

        def on_a_worker(first: Scalar) -> Arrays:
            with self.adapter.registration.running(on_a_worker=True):
                return group(first)

        buffers = allocated(self.shapes_of(lambda: group(0))) if self.compiled else None
        if workers == 1 or buffers:
            buffers = self.overlapping_blocks(
                total, lanes, lambda first, _, sofar: written(sofar, first, group(first)), buffers
            )
        else:
            firsts: list[int] = self.overlapping_blocks(
                total, lanes, lambda first, _, sofar: [*sofar, first], []
            )
            with threadpool_limits(1, "blas"), ThreadPoolExecutor(workers) as pool:
                for first, blocks in zip(firsts, pool.map(on_a_worker, firsts), strict=True):
                    buffers = written(buffers, first, blocks)
        return tuple(buffer.content for buffer in buffers or ())

    def compact(self) -> "Loops":
        """The loops for code that seldom runs, where a short compilation matters most."""
        return self

    def fuse(self, key: Hashable, kernel: Function) -> Function:
        """Compile a function that depends on nothing but its arguments and `key`, if not None."""
        return kernel

    def shapes_of(self, function: Callable[[], Carry]) -> Carry:
        """What `function` returns, as far as shapes and dtypes go."""
        return function()

    def notify(
        self, listener: Callable[[float], None], fraction: Scalar, after: Scalar = 0
    ) -> None:
        """Call `listener(fraction)`, but not before `after` has been computed."""
        listener(fraction)

    # Linear systems, for the stiff method

    def factorise(
        self, function: Callable[[Array], Array], x: Array, scale: Scalar, mass: Array | None
    ) -> Solve:
        """Of `mass - scale * J`, where `J` is the finite part of the Jacobian of `function` at `x`.

        `mass` is NumPy's: a matrix, a diagonal, or None for the identity. If the system is
        singular, its solutions are not finite.
        """
        size, remedy = x.shape[0], "Use engine='native', which is sparse, or an explicit method."
        _memory.require(4 * size**2 * self.itemsize, f"The Jacobian of {size} states", remedy)
        identity = self.xp.eye(size, dtype=self.dtype, device=self.device)
        jacobian = finite_part(self.xp, self.adapter.jvp(function, (x,), (identity,))[1].mT)
        if mass is not None:
            identity = self.to_device(mass if mass.ndim == 2 else np.diag(mass), self.dtype)
        return self.lu(identity - scale * jacobian)

    def lu(self, matrix: Array) -> Solve:
        """The array API has no factors to offer, so this takes the inverse and refines once."""
        try:
            inverse = self.xp.linalg.inv(matrix)
        except (ValueError, RuntimeError):
            inverse = matrix * math.nan

        def solve(rows: Array, transposed: bool) -> Array:
            forth, back = (matrix, inverse) if transposed else (matrix.mT, inverse.mT)
            x = self.matmul(rows, back)
            return x + self.matmul(rows - self.matmul(x, forth), back)

        return solve

    def factorising_cost(self, function: Callable[[Array], Array], x: Array) -> float:
        """Roughly, in calls of `function`."""
        return float(x.shape[0] / DENSE_SIZE) ** 2

    # Storage

    def empty(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        return self.xp.empty(shape, dtype=dtype or self.dtype, device=self.device)

    def zeros(self, shape: tuple[int, ...], dtype: Any = None) -> Array:
        return self.xp.zeros(shape, dtype=dtype or self.dtype, device=self.device)

    def accumulator(self, shape: tuple[int, ...], dtype: Any = None) -> Array | None:
        """An empty sum for a loop to carry: None, unless what it carries must keep its shape."""
        return self.zeros(shape, dtype) if self.compiled else None

    def running_total(self, zeros: Array | None) -> Any:
        """For an `accumulator` to which nothing happens but `total = add(total, term)`, so that
        this may be done in place, or later."""
        return zeros

    def final_total(self, total: Any) -> Array | None:
        return total

    def rows(self, count: int, like: Array) -> Rows:
        """Rows to be summed."""
        return MatrixRows(self, count, like)

    def items(self, count: int, like: Array) -> Rows:
        """Rows to be kept."""
        return SeparateRows((None,) * count)

    def contract(self, weights: Array, matrix: Array, scale: float, base: Array | None) -> Array:
        total = (scale * weights) @ matrix
        if base is not None:
            total += base
        return total

    def matmul(self, left: Array, right: Array) -> Array:
        return left @ right

    def read(self, array: Array, start: Scalar, count: int, axis: int = 0) -> Array:
        return array[*[slice(None)] * axis, start : start + count, ...]

    def write(self, buffer: Buffer, start: Scalar, block: Array) -> Buffer:
        buffer.content[start : start + block.shape[0], ...] = block
        return buffer

    def filled(self, buffer: Buffer, count: Scalar, idle: Array | None) -> Array:
        """The first `count` rows. Where shapes are fixed, the others follow as `idle` or zero."""
        return buffer.content[:count, ...]

    def shelf(self, size: int, example: Callable[[], Any]) -> Buffer:
        """Room for `size` items like `example()`. An eager shelf grows as it is filled."""
        return Buffer({})

    def put(self, shelf: Buffer, index: Scalar, item: Any) -> Buffer:
        content: MutableMapping[int, Any] = shelf.content
        content[index] = item
        return shelf

    def get(self, shelf: Buffer, index: Scalar) -> Any:
        return shelf.content[index]

    def as_vector(self, shelf: Buffer) -> Array:
        """A shelf of scalars, as a host array."""
        return np.array(list(shelf.content.values()))
