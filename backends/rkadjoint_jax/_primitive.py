"""An operation as a JAX primitive, so that no transformation ever sees the solver's loops."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import lru_cache, partial
from math import ceil
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from rkadjoint.backend import Array, Arrays, ArrayType, Mask, Operation
from rkadjoint_jax import _ffi, policy
from rkadjoint_jax._internals import or_else
from rkadjoint_jax._loops import tracing
from rkadjoint_jax._rewriting import leading_sums_as_products, rewritten
from rkadjoint_jax._sharding import on_one_device, varying_alike
from rkadjoint_native import XlaProgram


@dataclass(frozen=True)
class Spec:
    """One use of the primitive. Its arguments are the operands, then the leaves of any tape.

    Attributes:
        operation: What the primitive computes.
        compiled: The option `compile`.
        records: If not None, the results are followed by the leaves of a tape for these operands.
        tape: The tree of the tape among the arguments, or None if they hold none.
        batched: Under `vmap`, which operands have a leading axis of members. Every result then has
            one. A batch keeps no tape: it is integrated again in blocks, which bounds its memory.
        unused: The results that nothing reads. XLA cannot drop those of native code by itself.
    """

    operation: Operation
    compiled: bool
    records: Mask | None = None
    tape: Any = None
    batched: tuple[bool, ...] | None = None
    unused: Mask = ()

    def __str__(self) -> str:
        return type(self.operation).__name__

    @property
    def makes_tape(self) -> bool:
        """Whether the results are followed by the leaves of a tape."""
        can_keep = self.compiled and self.batched is None and not self.is_native
        return can_keep and self.records is not None

    @property
    def is_native(self) -> bool:
        """Whether the native engine carries the operation out."""
        return _ffi.compiled_root(self.operation) is not None

    def member_count(self, arguments: Sequence[Array]) -> int:
        """The size of the batch, which is 1 if there is none."""
        return arguments[self.batched.index(True)].shape[0] if self.batched else 1

    def member_types(self, arguments: Sequence[Array]) -> list[ArrayType]:
        """The types of the arguments of one member."""
        batched = [False] * len(arguments) if self.batched is None else self.batched
        return [
            ArrayType(x.shape[1:] if has_members else x.shape, x.dtype)
            for x, has_members in zip(arguments, batched, strict=True)
        ]

    def split(self, arguments: Sequence[Array]) -> tuple[Arrays, Arrays]:
        """Split the arguments into the operands and the leaves of the tape."""
        count = len(arguments) - (0 if self.tape is None else self.tape.num_leaves)
        return tuple(arguments[:count]), tuple(arguments[count:])


class ResultsAndTape(NamedTuple):
    """What the primitive gives: the operation's results, and a tape or None."""

    results: Arrays
    tape: Any


class TracedUse(NamedTuple):
    """A use of the primitive as a jaxpr, and the shapes of its `ResultsAndTape`."""

    jaxpr: ClosedJaxpr
    shapes: ResultsAndTape


solve_p = Primitive("rkadjoint")
solve_p.multiple_results = True


def bind(spec: Spec, *arguments: Array) -> list[Array]:
    """Apply the primitive, and return the leaves of its `ResultsAndTape`."""
    arrays = tuple(map(jnp.asarray, arguments))
    return solve_p.bind(*varying_alike(arrays), spec=spec)


@contextmanager
def usual_promotion() -> Iterator[None]:
    """A context for the solver's own arithmetic. The model is traced under the caller's rules."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@usual_promotion()
def _evaluate(spec: Spec, *arguments: Array) -> ResultsAndTape:
    if spec.is_native:
        program = _native_program(spec, arguments)
        return ResultsAndTape(tuple(_ffi.call(program, arguments, spec.batched, spec.unused)), None)
    if spec.batched is not None:
        return _evaluate_members(spec, spec.batched, arguments)
    with tracing(batched=False):
        return _evaluate_one(spec, arguments)


def _native_program(spec: Spec, arguments: Sequence[Array]) -> XlaProgram:
    """The machine code for a use of the primitive on the native engine."""
    types = spec.member_types(arguments)
    count = spec.member_count(arguments)
    return _ffi.program_for(spec.operation, spec.records, types, count, spec.batched)


def _evaluate_one(spec: Spec, arguments: Sequence[Array]) -> ResultsAndTape:
    """Run the operation on JAX's own engine, for one member."""
    operands, leaves = spec.split(arguments)
    if spec.records is None:
        tape = None if spec.tape is None else spec.tape.unflatten(leaves)
        return ResultsAndTape(tuple(spec.operation.run(operands, tape)), None)
    if not spec.makes_tape:
        return ResultsAndTape(tuple(spec.operation.run_for(operands, spec.records)), None)
    results, tape = spec.operation.record(operands, spec.records)
    return ResultsAndTape(tuple(results), tape)


def _evaluate_members(spec: Spec, batched: tuple[bool, ...], arguments: Arrays) -> ResultsAndTape:
    """Run the operation on JAX's own engine, for as many members at a time as the budget allows."""
    mapped = [k for k, has_members in enumerate(batched) if has_members]

    def one_member(own: list[Array]) -> ResultsAndTape:
        given = dict(zip(mapped, own, strict=True))
        with tracing(batched=True):
            return _evaluate_one(spec, [given.get(k, x) for k, x in enumerate(arguments)])

    members = [arguments[k] for k in mapped]
    count = spec.member_count(arguments)
    member_bytes = spec.operation.working_bytes(tuple(spec.member_types(arguments)))
    blocks = ceil(count / max(policy.BLOCK_BUDGET // member_bytes, 1))
    if blocks <= 1:
        return jax.vmap(one_member)(members)
    return _in_blocks(jax.jit(jax.vmap(one_member)), members, ceil(count / blocks))


def _in_blocks(
    function: Callable[[list[Array]], ResultsAndTape], members: list[Array], width: int
) -> ResultsAndTape:
    """Apply `function` to `width` members at a time. The last block may overlap the one before.

    The results are written in place, since the padded grids are large.
    """
    count = members[0].shape[0]

    def block(first: Array) -> ResultsAndTape:
        return function([lax.dynamic_slice_in_dim(x, first, width) for x in members])

    def write(index: Array, outcome: ResultsAndTape) -> ResultsAndTape:
        first = jnp.minimum(index * width, count - width)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, outcome, block(first))

    shapes = jax.eval_shape(block, 0)
    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0, ceil(count / width), write, blank)


@lru_cache(maxsize=16)
def _trace(spec: Spec, types: tuple[ArrayType, ...]) -> TracedUse:
    abstract = [jax.ShapeDtypeStruct(*array_type) for array_type in types]
    with on_one_device():
        return TracedUse(*jax.make_jaxpr(partial(_evaluate, spec), return_shape=True)(*abstract))


def trace(spec: Spec, arguments: Sequence[Array]) -> TracedUse:
    """Trace a use of the primitive, for arrays of the shapes and dtypes of `arguments`."""
    return _trace(spec, tuple(ArrayType(x.shape, x.dtype) for x in arguments))


@solve_p.def_impl
def _eagerly(*arguments: Array, spec: Spec) -> list[Array]:
    with nullcontext() if spec.compiled else jax.disable_jit():
        return jax.tree.leaves(_evaluate(spec, *arguments))


@solve_p.def_abstract_eval
def _abstract(*avals: Any, spec: Spec) -> list[Any]:
    """The types of the primitive's results."""
    operands, _ = spec.split(spec.member_types(avals))
    # A push that is only going to be transposed must not be traced: f may have no JVP.
    types = spec.operation.result_types(operands)
    if types is None or spec.makes_tape:
        types = [ArrayType(x.shape, x.dtype) for x in jax.tree.leaves(trace(spec, avals).shapes)]
    elif spec.batched:
        size = spec.member_count(avals)
        types = [ArrayType((size, *shape), dtype) for shape, dtype in types]
    like = avals[0]
    return [
        like.update(
            shape=shape,
            dtype=jnp.dtype(dtype),
            weak_type=False,
            sharding=like.sharding.update(spec=jax.P()),
        )
        for shape, dtype in types
    ]


def _lower(context: Any, *arguments: Any, spec: Spec) -> Any:
    """Write the primitive's jaxpr into the XLA program that is being compiled."""

    def plain(avals: Sequence[Any]) -> list[Any]:
        return [ShapedArray(aval.shape, aval.dtype) for aval in avals]

    context = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    program = trace(spec, context.avals_in).jaxpr
    if tuple(context.module_context.platforms) == ("cpu",):
        with or_else("some large sums are slow"):
            program = rewritten(program, leading_sums_as_products)
    elif spec.is_native:
        raise ValueError(
            "The solve was recorded for the native engine, which runs on a CPU alone, but is being "
            f"compiled for {context.module_context.platforms}. Pass engine='framework'."
        )
    if spec.is_native:
        # The executable owns the machine code, which is thus freed when JAX lets go of that.
        with usual_promotion():
            native = _native_program(spec, context.avals_in)
        _ffi.register(native)
        context.module_context.add_keepalive(native)
    with on_one_device():
        return mlir.lower_fun(jaxpr_as_fun(program), multiple_results=True)(context, *arguments)


mlir.register_lowering(solve_p, _lower)
