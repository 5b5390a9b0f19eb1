"""How the primitive is differentiated, transposed and batched: each by binding it again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching, partial_eval

from rkadjoint.backend import Array, Arrays, Linear, Push
from rkadjoint_jax._primitive import Spec, bind, member_types, solve_p, trace

_SETTINGS = 0
"""The operand that has no derivative."""

_Batched = tuple[list[Array], list[int | None]]
"""Results, and the batch axis of each."""


def _jvp(primals: Arrays, tangents: Arrays, *, spec: Spec) -> tuple[list[Array], list[Any]]:
    operation, (operands, tape) = spec.operation, spec.split(primals)
    tape_tree: Any = spec.tape
    mask = tuple(
        i for i in range(len(operands)) if i != _SETTINGS and type(tangents[i]) is not ad.Zero
    )
    starts_recording = mask and not operation.order and spec.records is None
    primal_spec = replace(spec, records=mask) if starts_recording else spec
    results = bind(primal_spec, *primals)
    if primal_spec.makes_tape:
        tape_shapes = trace(primal_spec, primals)[1][1]
        tape_tree = jax.tree.structure(tape_shapes)
        count = len(results) - len(jax.tree.leaves(tape_shapes))
        results, tape = results[:count] if starts_recording else results, tuple(results[count:])

    pushed = []
    if mask:
        flags = spec.batched or (False,) * len(operands)
        lanes = [jnp.expand_dims(tangents[i], int(flags[i])) for i in mask]
        batched = spec.batched and (*flags, *(flags[i] for i in mask))
        push = Spec(Push(operation, mask), spec.compiled, None, tape_tree, batched)
        pushed = [jnp.squeeze(x, int(bool(batched))) for x in bind(push, *operands, *lanes, *tape)]
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results[len(pushed) :]]
    return results, pushed + zeros


def _transpose(bars: Sequence[Any], *arguments: Any, spec: Spec) -> list[Any]:
    operation, (operands, tape) = spec.operation, spec.split(arguments)
    assert isinstance(operation, Linear)
    point, lanes = operation.split(operands)
    batched = spec.batched and (*spec.batched[: len(point)], *[True] * len(bars))
    transposed = replace(spec, operation=operation.transposed, batched=batched, unused=())
    pulled = bind(transposed, *point, *map(ad.instantiate_zeros, bars), *tape)
    if spec.batched:
        flags = spec.batched[len(point) :]
        pulled = [x if flag else jnp.sum(x, axis=0) for x, flag in zip(pulled, flags, strict=True)]
    wanted = [
        x if ad.is_undefined_primal(lane) else None for x, lane in zip(pulled, lanes, strict=True)
    ]
    return [None] * len(point) + wanted + [None] * len(tape)


class _Batch(NamedTuple):
    """The arguments under one `vmap`, and the axis along which each is mapped, if any."""

    arguments: Arrays
    axes: Sequence[int | None]

    @property
    def mapped(self) -> list[int]:
        return [i for i, axis in enumerate(self.axes) if axis is not None]

    @property
    def size(self) -> int:
        first = self.mapped[0]
        return self.arguments[first].shape[self.axes[first]]

    def leading(self, i: int) -> Array:
        x, axis = self.arguments[i], self.axes[i]
        return lax.broadcast(x, (self.size,)) if axis is None else jnp.moveaxis(x, axis, 0)

    def folded(self, x: Array) -> Array:
        return x.reshape(self.size * x.shape[1], *x.shape[2:])

    def unfolded(self, results: list[Array]) -> _Batched:
        split = [x.reshape(self.size, x.shape[0] // self.size, *x.shape[1:]) for x in results]
        return split, [0] * len(results)


def _batch(arguments: Arrays, axes: Sequence[int | None], *, spec: Spec) -> _Batched:
    batch, operation = _Batch(arguments, axes), spec.operation
    operands, tape = spec.split(arguments)
    if spec.batched:
        return _into_members(spec, spec.batched, batch)
    if isinstance(operation, Linear) and operation.order == 1:
        lanes = range(len(operands) - operation.lane_count, len(operands))
        if set(batch.mapped) <= set(lanes):
            # A batch of tangents or cotangents alone is just more lanes.
            folded = [batch.folded(batch.leading(i)) for i in lanes]
            return batch.unfolded(bind(spec, *operands[: lanes[0]], *folded, *tape))
    return _as_members(spec, batch)


def _as_members(spec: Spec, batch: _Batch) -> _Batched:
    """Each member is integrated by itself, and any tape is dropped."""
    operands, mapped = spec.split(batch.arguments)[0], batch.mapped
    # If only the tape is mapped, some operand must still carry the size of the batch.
    flags = tuple(i in mapped or i == mapped[0] % len(operands) for i in range(len(operands)))
    members = [batch.leading(i) if flag else operands[i] for i, flag in enumerate(flags)]
    batched_spec = replace(spec, tape=None, batched=flags)
    results, unused = bind(batched_spec, *members), []
    if spec.makes_tape:
        tape_types = jax.tree.leaves(trace(spec, member_types(batched_spec, members))[1][1])
        unused = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in tape_types]
    return results + unused, [0] * len(results) + [None] * len(unused)


def _into_members(spec: Spec, inner_flags: tuple[bool, ...], batch: _Batch) -> _Batched:
    """A batch of batches is one longer batch."""
    inner_size = batch.leading(inner_flags.index(True)).shape[1]
    flags = tuple(inner or i in batch.mapped for i, inner in enumerate(inner_flags))

    def merged(i: int) -> Array:
        x = batch.leading(i)
        if not inner_flags[i]:
            x = jnp.broadcast_to(x[:, None], (batch.size, inner_size, *x.shape[1:]))
        return batch.folded(x)

    operands = [merged(i) if flag else batch.arguments[i] for i, flag in enumerate(flags)]
    return batch.unfolded(bind(replace(spec, batched=flags), *operands))


def _without_unused(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    """Above all the grid, which is padded to `max_steps` for every member."""
    spec = equation.params["spec"]
    if spec.is_native:
        unused = tuple(k for k, flag in enumerate(used) if not flag)
        equation = equation.replace(params={"spec": replace(spec, unused=unused)})
    return [any(used)] * len(equation.invars), equation if any(used) else None


def register() -> None:
    ad.primitive_jvps[solve_p] = _jvp
    ad.primitive_transposes[solve_p] = _transpose
    batching.primitive_batchers[solve_p] = _batch
    partial_eval.dce_rules[solve_p] = _without_unused
