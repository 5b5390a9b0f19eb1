"""How the primitive is differentiated, transposed and batched: each by binding it again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jax.interpreters import ad, batching, partial_eval

from rkadjoint.backend import Array, Arrays, Linear, Mask, Push
from rkadjoint_jax._internals import or_else
from rkadjoint_jax._primitive import Spec, bind, solve_p, trace

_SETTINGS = 0
"""The position of the operand that has no derivative."""

_Batched = tuple[list[Array], list[int | None]]
"""The results under `vmap`, and the batch axis of each."""


def _jvp(primals: Arrays, tangents: Arrays, *, spec: Spec) -> tuple[list[Array], list[Any]]:
    """The JVP rule: the operation itself, which records a tape, and then its `Push`."""
    operands, tape = spec.split(primals)
    mask = tuple(
        i for i in range(len(operands)) if i != _SETTINGS and type(tangents[i]) is not ad.Zero
    )
    starts_recording = bool(mask) and spec.operation.order == 0 and spec.records is None
    primal_spec = replace(spec, records=mask) if starts_recording else spec
    results = bind(primal_spec, *primals)
    if primal_spec.makes_tape:
        tape_tree = jax.tree.structure(trace(primal_spec, primals).shapes.tape)
        first_leaf = len(results) - tape_tree.num_leaves  # type: ignore[attr-defined]
        tape = tuple(results[first_leaf:])
        spec = replace(spec, tape=tape_tree)
        if starts_recording:
            results = results[:first_leaf]
    pushed = _push(spec, mask, operands, tangents, tape) if mask else []
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results[len(pushed) :]]
    return results, pushed + zeros


def _push(spec: Spec, mask: Mask, operands: Arrays, tangents: Arrays, tape: Arrays) -> list[Array]:
    """Push the tangents in `mask` as one lane, whose axis comes after that of any members."""
    if spec.batched is None:
        lanes = [jnp.expand_dims(tangents[i], 0) for i in mask]
        batched = None
    else:
        lanes = [jnp.expand_dims(tangents[i], 1 if spec.batched[i] else 0) for i in mask]
        batched = (*spec.batched, *(spec.batched[i] for i in mask))
    push = Spec(Push(spec.operation, mask), spec.compiled, tape=spec.tape, batched=batched)
    lane_axis = 0 if batched is None else 1
    return [jnp.squeeze(x, lane_axis) for x in bind(push, *operands, *lanes, *tape)]


def _transpose(bars: Sequence[Any], *arguments: Any, spec: Spec) -> list[Array | None]:
    """The transpose rule: a `Pull` for a `Push`, and a `Push` for a `Pull`."""
    operation = spec.operation
    assert isinstance(operation, Linear)
    operands, tape = spec.split(arguments)
    point, lanes = operation.split(operands)
    batched = None if spec.batched is None else (*spec.batched[: len(point)], *[True] * len(bars))
    transposed = replace(spec, operation=operation.transposed, batched=batched, unused=())
    pulled = bind(transposed, *point, *map(ad.instantiate_zeros, bars), *tape)
    if spec.batched is not None:
        # What the members share gets the sum of their cotangents.
        pairs = zip(pulled, spec.batched[len(point) :], strict=True)
        pulled = [x if has_members else jnp.sum(x, axis=0) for x, has_members in pairs]
    wanted = [
        x if ad.is_undefined_primal(lane) else None for x, lane in zip(pulled, lanes, strict=True)
    ]
    return [None] * len(point) + wanted + [None] * len(tape)


class _Mapped(NamedTuple):
    """The arguments under one `vmap`, and the axis along which each is mapped, if any."""

    arguments: Arrays
    axes: Sequence[int | None]

    @property
    def mapped(self) -> list[int]:
        """The positions of the arguments that are mapped."""
        return [i for i, axis in enumerate(self.axes) if axis is not None]

    @property
    def size(self) -> int:
        """The length of the mapped axis."""
        first = self.mapped[0]
        return self.arguments[first].shape[self.axes[first]]

    def leading(self, i: int) -> Array:
        """An argument with the mapped axis first. One that is not mapped is repeated."""
        x = self.arguments[i]
        axis = self.axes[i]
        return lax.broadcast(x, (self.size,)) if axis is None else jnp.moveaxis(x, axis, 0)

    def folded(self, x: Array) -> Array:
        """Merge the mapped axis, which comes first, with the next."""
        return x.reshape(self.size * x.shape[1], *x.shape[2:])

    def unfolded(self, results: list[Array]) -> _Batched:
        """Split the mapped axis off the first axis of each result."""
        split = [x.reshape(self.size, x.shape[0] // self.size, *x.shape[1:]) for x in results]
        return split, [0] * len(results)


def _batch(arguments: Arrays, axes: Sequence[int | None], *, spec: Spec) -> _Batched:
    """The batching rule: the mapped axis becomes more lanes if it can, and members otherwise."""
    batch = _Mapped(arguments, axes)
    operation = spec.operation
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


def _as_members(spec: Spec, batch: _Mapped) -> _Batched:
    """Map over members, each of which is integrated by itself. Any tape is dropped."""
    operands, _ = spec.split(batch.arguments)
    # If only the tape is mapped, some operand must still carry the size of the batch.
    carrier = batch.mapped[0] % len(operands)
    flags = tuple(i in batch.mapped or i == carrier for i in range(len(operands)))
    members = [batch.leading(i) if flag else operands[i] for i, flag in enumerate(flags)]
    batched_spec = replace(spec, tape=None, batched=flags)
    results = bind(batched_spec, *members)
    blank_tape = []
    if spec.makes_tape:
        tape = trace(spec, batched_spec.member_types(members)).shapes.tape
        blank_tape = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tape)]
    return results + blank_tape, [0] * len(results) + [None] * len(blank_tape)


def _into_members(spec: Spec, inner_flags: tuple[bool, ...], batch: _Mapped) -> _Batched:
    """Map over a use that has members already, as one longer batch."""
    inner_size = batch.leading(inner_flags.index(True)).shape[1]
    flags = tuple(inner or i in batch.mapped for i, inner in enumerate(inner_flags))

    def merged(i: int) -> Array:
        x = batch.leading(i)
        if not inner_flags[i]:
            x = jnp.broadcast_to(x[:, None], (batch.size, inner_size, *x.shape[1:]))
        return batch.folded(x)

    operands = [merged(i) if flag else batch.arguments[i] for i, flag in enumerate(flags)]
    return batch.unfolded(bind(replace(spec, batched=flags), *operands))


def _without_unused(used: list[bool], *context: Any) -> tuple[list[bool], JaxprEqn | None]:
    """The rule that drops unread results: above all the grid, which is padded for every member."""
    # The equation comes last. From JAX 0.12, a list of its live operands comes before it.
    equation = context[-1]
    if not any(used):
        return [False] * len(equation.invars), None
    spec = equation.params["spec"]
    if spec.is_native:
        unused = tuple(k for k, is_used in enumerate(used) if not is_used)
        equation = equation.replace(params={"spec": replace(spec, unused=unused)})
    return [True] * len(equation.invars), equation


def register() -> None:
    """Give JAX the primitive's rules."""
    with or_else("a solve cannot be differentiated by JAX, but only by sensitivities"):
        ad.primitive_jvps[solve_p] = _jvp
        ad.primitive_transposes[solve_p] = _transpose
    with or_else("a solve cannot be mapped by vmap, but only by batch="):
        batching.primitive_batchers[solve_p] = _batch
    with or_else("a large batch takes more memory"):
        partial_eval.dce_rules[solve_p] = _without_unused
