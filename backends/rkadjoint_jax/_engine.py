"""The native engine under JAX: which models it takes, and its entry through XLA's FFI."""

from collections.abc import Sequence
from itertools import pairwise
from threading import Lock
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from rkadjoint.backend import (
    Adapter,
    Array,
    Arrays,
    ArrayType,
    Captured,
    CaptureRequest,
    Linear,
    Mask,
    NotNative,
    Operation,
)
from rkadjoint_jax._keys import jaxpr_of
from rkadjoint_jax._recorder import record
from rkadjoint_native import Compiled, NativeEngine, Recorded, XlaProgram

WORK_PER_OPERATION = 400
"""Machine code gets through this many numbers while XLA starts one operation."""
LARGEST_TRIED = 50_000
"""A model with more numbers in its arguments is left to XLA without being traced twice."""
MOST_ARITHMETIC = 100_000
"""Operations on single numbers. More take longer to compile than they do in XLA."""
WORK_PER_CALL = 400
"""Among so much arithmetic, one `tanh`, `where` or the like does not matter."""
MOST_WEIGHTS, MOST_ACTIVATIONS = 10_000, 3_000
"""Of a network, and over all its rows. With more of either, XLA makes up for its overhead."""

_ARITHMETIC = frozenset({"input", "add", "subtract", "multiply", "divide", "negative", "dot"})


class _Recorder:
    def __init__(self, adapter: Adapter) -> None:
        self._adapter = adapter

    def call(self, subject: CaptureRequest, arguments: Arrays) -> Any:
        return np.asarray(subject.build()(*map(jnp.asarray, arguments)))

    def record(self, subject: CaptureRequest, arguments: Arrays) -> Recorded:
        closed = jaxpr_of(subject.build(), arguments)
        if not all(map(_is_on_one_cpu, (*arguments, *closed.consts))):
            raise NotNative("its arrays are not all on one CPU.")
        return record(self._adapter, closed, arguments, subject.dtype)


def _is_on_one_cpu(array: Array) -> bool:
    if isinstance(array, Tracer) or not isinstance(array, jax.Array):
        return True
    return [device.platform for device in array.devices()] == ["cpu"]


class JaxEngine(NativeEngine):
    """A jaxpr is all that JAX itself would run, so a recording of it needs no second opinion."""

    work_per_operation = WORK_PER_OPERATION

    def __init__(self, host: Adapter, optional: bool) -> None:
        self.recorder, self.optional = _Recorder(host), optional
        super().__init__(host, self.recorder, optional)

    def pays(self, recorded: Recorded, subject: CaptureRequest) -> bool:
        if self.is_slight(recorded.tape.work, recorded, subject):
            return True
        mix = _Mix.of(recorded)
        return mix.is_plain_arithmetic(subject) or mix.is_small_network(subject)

    def capture(self, subject: CaptureRequest) -> Captured:
        device = jax.default_device.value or jax.default_backend()
        if getattr(device, "platform", device) != "cpu":
            raise NotNative("JAX's default device is not a CPU.")
        too_large = NotNative("XLA is quicker for arrays this large.")
        if self.optional and sum(x.size for x in subject.arguments) > LARGEST_TRIED:
            raise too_large
        recorded = self.recorder.record(subject, subject.arguments)
        if self.optional and not self.pays(recorded, subject):
            raise too_large
        captured = self.captured(subject, recorded)
        *closed_over, numbers = captured.arrays
        return captured._replace(arrays=(*closed_over, XlaProgram.as_words(numbers)))


class _Mix(NamedTuple):
    """What a recording does, counted in single numbers."""

    work: int
    products: int
    calls: int
    numbers: int

    @classmethod
    def of(cls, recorded: Recorded) -> Self:
        tape = recorded.tape
        edges = pairwise([*tape.entries.values(), tape.count])
        sizes = [(entry[0], b - a) for entry, (a, b) in zip(tape.entries, edges, strict=True)]
        calls = sum(size for op, size in sizes if op not in _ARITHMETIC)
        numbers = len(tape.numbers) + sum(size for op, size in sizes if op == "input")
        return cls(tape.work, tape.products, calls, numbers)

    def is_plain_arithmetic(self, subject: CaptureRequest) -> bool:
        """On large arrays XLA has the lead in elementary functions, in products of two matrices,
        and in single precision. A stencil or a matrix times a vector stays native."""
        most_products = self.numbers if subject.dtype == np.float64 else 0
        is_plain = WORK_PER_CALL * self.calls <= self.work <= MOST_ARITHMETIC
        return is_plain and self.products <= most_products

    def is_small_network(self, subject: CaptureRequest) -> bool:
        """With several lanes, XLA takes all their products as one large one."""
        is_network = 2 * self.products >= self.work - self.numbers
        is_small = self.numbers <= MOST_WEIGHTS and self.calls <= MOST_ACTIVATIONS
        return is_network and is_small and subject.lanes == 1


def compiled_root(operation: Operation) -> Compiled | None:
    """What carries out the operation, if that is the native engine."""
    while isinstance(operation, Linear):
        operation = operation.base
    return operation if isinstance(operation, Compiled) else None


_REGISTERED: dict[str, XlaProgram] = {}
"""XLA never gives a target up, nor says when an executable is gone, so their code stays."""
_registering = Lock()


def program_for(
    operation: Operation,
    records: Mask | None,
    types: Sequence[ArrayType],
    count: int,
    mapped: tuple[bool, ...] | None,
) -> XlaProgram:
    root, widest = compiled_root(operation), jax.dtypes.canonicalize_dtype(np.float64)
    assert root is not None
    return root.for_xla(operation, records, types, widest, count, mapped)


def call(
    program: XlaProgram, operands: Arrays, mapped: Sequence[bool] | None, unused: Mask
) -> list[Array]:
    """The results, of which the `unused` are zeros. With `mapped`, they have an axis of members."""
    with _registering:
        if program.name not in _REGISTERED:
            handler = jax.ffi.pycapsule(program.handler(jax.ffi.include_dir()))
            jax.ffi.register_ffi_target(program.name, handler, platform="cpu")
            _REGISTERED[program.name] = program
    members = operands[mapped.index(True)].shape[:1] if mapped else ()
    types = [jax.ShapeDtypeStruct((*members, *shape), dtype) for shape, dtype in program.results]
    wanted = [k not in unused for k in range(len(types))]
    plan = np.array([*(members or [1]), *(mapped or [False] * len(operands)), *wanted], np.int32)
    made = [x if flag else x.update(shape=(0,)) for x, flag in zip(types, wanted, strict=True)]
    results = jax.ffi.ffi_call(program.name, made)(plan, *operands)
    return [
        result if flag else jnp.zeros(x.shape, x.dtype)
        for result, x, flag in zip(results, types, wanted, strict=True)
    ]
