"""The native engine under JAX: which models it takes."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr

from rkadjoint.backend import Adapter, Array, Arrays, Captured, CaptureRequest, NotNative
from rkadjoint_jax import policy
from rkadjoint_jax._internals import concrete_value
from rkadjoint_jax._jaxprs import jaxpr_of
from rkadjoint_jax._record.interpreter import record
from rkadjoint_jax._sketch import discontinuities_in
from rkadjoint_native import NativeEngine, Recorded, XlaProgram

_ARITHMETIC = frozenset({"input", "add", "subtract", "multiply", "divide", "negative", "dot"})

XLA_IS_QUICKER = "XLA is quicker for arrays this large."


class _JaxRecorder:
    """The recorder for JAX, which traces a model and runs its jaxpr on stand-ins."""

    def __init__(self, adapter: Adapter, optional: bool) -> None:
        self._adapter = adapter
        self._optional = optional

    def call(self, subject: CaptureRequest, arguments: Arrays) -> Any:
        function = subject.build()
        return np.asarray(function(*map(jnp.asarray, arguments)))

    def record(self, subject: CaptureRequest, arguments: Arrays) -> Recorded:
        return record(self._adapter, self.trace(subject, arguments), arguments, subject.dtype)

    def trace(self, subject: CaptureRequest, arguments: Arrays) -> ClosedJaxpr:
        """The jaxpr of the requested function, if it is to run on one CPU."""
        self._require_cpu((*subject.y0, *arguments))
        closed = jaxpr_of(subject.build(), arguments)
        if _platforms(closed.consts) not in ([], ["cpu"]):
            raise NotNative("it closes over arrays that are not all on one CPU.")
        return closed

    def _require_cpu(self, arguments: Arrays) -> None:
        """Decline a call unless JAX will run it on one CPU."""
        platforms = _platforms(arguments)
        if platforms == ["cpu"]:
            return
        if platforms:
            raise NotNative("its arrays are not all on one CPU.")
        # Under `jit` nothing shows where the arrays are, so `engine="native"` is taken at its word.
        if not self._optional and any(isinstance(x, Tracer) for x in arguments):
            return
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        platform = (
            jax.default_backend() if default is None else getattr(default, "platform", default)
        )
        if platform != "cpu":
            raise NotNative(
                "JAX's default device is not a CPU. Commit y0 to the CPU with jax.device_put, or "
                "under jit give engine='native'."
            )


def _platforms(arrays: Iterable[Array]) -> list[str]:
    """The platform of each device that an array is committed to. JAX moves the others there."""
    devices = set()
    for array in arrays:
        value = concrete_value(array) if isinstance(array, Tracer) else array
        if isinstance(value, jax.Array) and value.committed:
            devices |= value.devices()
    return [device.platform for device in devices]


class JaxEngine(NativeEngine):
    """The native engine for one call on JAX's arrays.

    A jaxpr is all that JAX itself would run, so a recording of it is not checked against a call.
    """

    work_per_operation = policy.WORK_PER_OPERATION

    def __init__(self, host: Adapter, optional: bool) -> None:
        self.recorder = _JaxRecorder(host, optional)
        self.optional = optional
        super().__init__(host, self.recorder, optional)

    def pays(self, recorded: Recorded, subject: CaptureRequest) -> bool:
        if self.is_slight(recorded.tape.work, recorded, subject):
            return True
        tape = recorded.tape
        if tape.matrix_terms > tape.products:
            return self.irregular_work(recorded) <= policy.MOST_ARITHMETIC
        return _WorkCounts.of(recorded).is_plain_arithmetic(subject.dtype)

    def take_on(self, subject: CaptureRequest) -> Captured:
        closed = self.recorder.trace(subject, subject.arguments)
        largest = policy.LARGEST_NETWORK if _has_product(closed.jaxpr) else policy.LARGEST_TRIED
        if sum(x.size for x in subject.arguments) > largest:
            self._leave_to_xla(closed)
        recorded = record(self._host, closed, subject.arguments, subject.dtype)
        if not self.pays(recorded, subject):
            self._leave_to_xla(closed)
        captured = self.captured(subject, recorded)
        *closed_over, numbers = captured.arrays
        return captured._replace(arrays=(*closed_over, XlaProgram.as_words(numbers)))

    def _leave_to_xla(self, closed: ClosedJaxpr) -> None:
        """Decline a model that XLA runs more quickly, unless it has a jump to locate."""
        if self.optional and not discontinuities_in(closed):
            raise NotNative(XLA_IS_QUICKER)


def _has_product(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr, or one within it, has a matrix product."""
    for equation in jaxpr.eqns:
        params = (getattr(value, "jaxpr", value) for value in equation.params.values())
        inner = [value for value in params if isinstance(value, Jaxpr)]
        if equation.primitive.name == "dot_general" or any(map(_has_product, inner)):
            return True
    return False


class _WorkCounts(NamedTuple):
    """What a recording does, counted in single numbers.

    Attributes:
        work: All its operations.
        products: The terms of its sums.
        calls: Its operations that are not arithmetic, such as `tanh` and `where`.
        numbers: Its inputs and constants.
    """

    work: int
    products: int
    calls: int
    numbers: int

    @classmethod
    def of(cls, recorded: Recorded) -> Self:
        tape = recorded.tape
        calls = 0
        numbers = len(tape.numbers)
        id_ranges = pairwise([*tape.entries.values(), tape.count])
        for (operation, *_), (first, stop) in zip(tape.entries, id_ranges, strict=True):
            if operation == "input":
                numbers += stop - first
            elif operation not in _ARITHMETIC:
                calls += stop - first
        return cls(tape.work, tape.products, calls, numbers)

    def is_plain_arithmetic(self, dtype: np.dtype[Any]) -> bool:
        """Whether it is like a stencil.

        On large arrays XLA has the lead in elementary functions, and in single precision.
        """
        most_products = self.numbers if dtype == np.float64 else 0
        has_few_calls = policy.WORK_PER_CALL * self.calls <= self.work
        is_small = self.work <= policy.MOST_ARITHMETIC and self.products <= most_products
        return has_few_calls and is_small
