"""An operation as a JAX primitive, so that no transformation ever sees the solver's loops."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import lru_cache, partial
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from rkadjoint.backend import Array, Arrays, ArrayType, Mask, Operation
from rkadjoint_jax import _engine
from rkadjoint_jax._loops import tracing
from rkadjoint_jax._rewriting import leading_sums_as_products, rewritten
from rkadjoint_jax._sharding import on_one_device, varying_alike

BLOCK_BUDGET = 64 * 2**20
"""For the members of a `vmap` that are integrated together."""


@dataclass(frozen=True)
class Spec:
    """One use of the primitive. Its arguments are the operands, then the leaves of any tape."""

    operation: Operation
    compiled: bool
    records: Mask | None = None
    """If not None, the results are followed by the leaves of a tape for these operands."""
    tape: Any = None
    batched: tuple[bool, ...] | None = None
    """Under `vmap`, the operands that have a leading batch axis. Every result then has one.

    A batch keeps no tape. It is integrated again, block by block, which bounds its memory.
    """
    unused: Mask = ()
    """The results that nothing reads. XLA cannot drop those of native code by itself."""

    def __str__(self) -> str:
        return type(self.operation).__name__

    @property
    def makes_tape(self) -> bool:
        keeps = self.compiled and self.batched is None and not self.is_native
        return keeps and self.records is not None

    @property
    def is_native(self) -> bool:
        return _engine.compiled_root(self.operation) is not None

    def member_count(self, arguments: Sequence[Any]) -> int:
        return arguments[self.batched.index(True)].shape[0] if self.batched else 1

    def split(self, arguments: Sequence[Any]) -> tuple[Arrays, Arrays]:
        count = len(arguments) - (0 if self.tape is None else self.tape.num_leaves)
        return tuple(arguments[:count]), tuple(arguments[count:])


solve_p = Primitive("rkadjoint")
solve_p.multiple_results = True


def bind(spec: Spec, *arguments: Array) -> list[Array]:
    return solve_p.bind(*varying_alike(tuple(map(jnp.asarray, arguments))), spec=spec)


def _evaluate_one(spec: Spec, *arguments: Array) -> Any:
    operands, tape = spec.split(arguments)
    if spec.records is None:
        return tuple(spec.operation.run(operands, spec.tape and spec.tape.unflatten(tape))), None
    if not spec.makes_tape:
        return tuple(spec.operation.run_for(operands, spec.records)), None
    results, made = spec.operation.record(operands, spec.records)
    return tuple(results), made


@contextmanager
def usual_promotion() -> Iterator[None]:
    """For the solver's own arithmetic. The model has been traced under the caller's rules."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@usual_promotion()
def _evaluate(spec: Spec, *arguments: Array) -> Any:
    """The results, and the tape."""
    if spec.is_native:
        types, count = member_types(spec, arguments), spec.member_count(arguments)
        program = _engine.program_for(spec.operation, spec.records, types, count, spec.batched)
        return _engine.call(program, arguments, spec.batched, spec.unused), None
    if spec.batched is None:
        with tracing(batched=False):
            return _evaluate_one(spec, *arguments)
    flags = spec.batched
    members = [argument for argument, flag in zip(arguments, flags, strict=True) if flag]
    size = members[0].shape[0]

    def one(own: list[Array]) -> Any:
        rest = iter(own)
        with tracing(batched=True):
            return _evaluate_one(
                spec, *[next(rest) if f else x for x, f in zip(arguments, flags, strict=True)]
            )

    member_bytes = spec.operation.working_bytes(tuple(member_types(spec, arguments)))
    blocks = ceil(size / max(BLOCK_BUDGET // member_bytes, 1))
    if blocks <= 1:
        return jax.vmap(one)(members)
    return _in_blocks(jax.jit(jax.vmap(one)), members, ceil(size / blocks))


def _in_blocks(function: Callable[[list[Array]], Any], members: list[Array], width: int) -> Any:
    """Blocks are written in place, the last overlapping, since the padded grids are large."""
    size = members[0].shape[0]

    def block(first: Array) -> Any:
        return function([lax.dynamic_slice_in_dim(x, first, width) for x in members])

    def write(i: Array, results: Any) -> Any:
        first = jnp.minimum(i * width, size - width)
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, results, block(first))

    blank = jax.tree.map(
        lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), jax.eval_shape(block, 0)
    )
    return lax.fori_loop(0, ceil(size / width), write, blank)


def member_types(spec: Spec, arguments: Sequence[Any]) -> list[ArrayType]:
    flags = spec.batched or [False] * len(arguments)
    return [ArrayType(x.shape[flag:], x.dtype) for x, flag in zip(arguments, flags, strict=True)]


@lru_cache(maxsize=16)
def _traced(spec: Spec, types: tuple[ArrayType, ...]) -> tuple[Any, Any]:
    """The jaxpr, and the shapes of the results and the tape."""
    abstract = [jax.ShapeDtypeStruct(*array_type) for array_type in types]
    with on_one_device():
        return jax.make_jaxpr(partial(_evaluate, spec), return_shape=True)(*abstract)


def trace(spec: Spec, arguments: Sequence[Any]) -> tuple[Any, Any]:
    return _traced(spec, tuple(ArrayType(x.shape, x.dtype) for x in arguments))


@solve_p.def_impl
def _eagerly(*arguments: Array, spec: Spec) -> list[Array]:
    with nullcontext() if spec.compiled else jax.disable_jit():
        return jax.tree.leaves(_evaluate(spec, *arguments))


@solve_p.def_abstract_eval
def _abstract(*avals: Any, spec: Spec) -> list[Any]:
    # A push that is only going to be transposed must not be traced: f may have no JVP.
    types = spec.operation.result_types(spec.split(member_types(spec, avals))[0])
    if types is None or spec.makes_tape:
        types = [ArrayType(x.shape, x.dtype) for x in jax.tree.leaves(trace(spec, avals)[1])]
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
    def plain(avals: Sequence[Any]) -> list[Any]:
        return [ShapedArray(aval.shape, aval.dtype) for aval in avals]

    context = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    program = trace(spec, context.avals_in)[0]
    if tuple(context.module_context.platforms) == ("cpu",):
        program = rewritten(program, leading_sums_as_products)
    elif spec.is_native:
        raise ValueError(
            "The solve was recorded for the native engine, which runs on a CPU alone, but is being "
            f"compiled for {context.module_context.platforms}. Pass engine='framework'."
        )
    with on_one_device():
        return mlir.lower_fun(jaxpr_as_fun(program), multiple_results=True)(context, *arguments)


mlir.register_lowering(solve_p, _lower)
