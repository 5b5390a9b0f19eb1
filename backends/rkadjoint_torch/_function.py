"""An operation of the core as a `torch.autograd.Function`.

Each rule of that function applies another operation in turn: `backward` a `Pull`, `jvp` a `Push`
and `vmap` an ensemble. So the transforms nest in any order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from inspect import signature
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from rkadjoint.backend import Arrays, Linear, Mask, Operation, Pull, Push, Tape, untraced
from rkadjoint_torch._batched_grads import is_batch, over_batch
from rkadjoint_torch._lockstep.ensemble import Lockstep
from rkadjoint_torch._model.scope import ScopedModel, current_scope
from rkadjoint_torch._transforms import is_traced, is_wrapped

_SETTINGS = 0
"""The position of the operand that has no derivative."""


@dataclass
class _Application:
    """An operation, and what its derivatives will need of the call that applied it."""

    operation: Operation
    mask: Mask
    """The operands that are known to be differentiated."""
    tape: Any
    """What the forward pass kept, if anything."""
    models: Sequence[ScopedModel]
    """Those that the solve calls in Python, and that may have changed by the backward pass."""
    results: Arrays | None = None
    """The outputs and the report of a solve that was recorded, by which its gradient is checked."""


def apply(
    operation: Operation,
    operands: Arrays,
    models: Sequence[ScopedModel],
    tape: Any = None,
    mask: Mask = (),
) -> Arrays:
    """Run an operation as one node of PyTorch's graph.

    By default, the `mask` is that of the operands which show that they are differentiated.
    """
    traced = [i for i, x in enumerate(operands) if isinstance(x, Tensor) and is_traced(x)]
    if isinstance(operation, Linear) and operation.order > 1:
        # It is linear in its lanes, but a derivative by the other operands would be a third.
        first_lane = len(operands) - operation.lane_count
        operands = tuple(
            _NoThirdDerivative.apply(x, operation) if i in traced and i < first_lane else x
            for i, x in enumerate(operands)
        )
    if not mask:
        mask = tuple(i for i in traced if i != _SETTINGS and _is_differentiated(operands[i]))
    application = _Application(operation, mask, tape, models)
    if not traced and not models and current_scope() is None:
        # A node would cost more than a small solve, as in every plain backward pass.
        arrays = tuple(_detached(x) if isinstance(x, Tensor) else x for x in operands)
        return tuple(map(_as_output, _run(application, arrays)))
    return _OperationNode.apply(application, *operands)


def _is_differentiated(traced: Tensor) -> bool:
    """Whether a traced tensor has a derivative, where it might be only batched."""
    return traced.requires_grad or not is_wrapped(traced)


class _OperationNode(torch.autograd.Function):
    """Takes an `_Application` and the operands of its operation, and gives the results."""

    @staticmethod
    def forward(application: _Application, *operands: Any) -> Arrays:
        arrays = tuple(_detached(x) if isinstance(x, Tensor) else x for x in operands)
        operation = application.operation
        scope = None if operation.order else current_scope()
        if scope is None:
            results = _run(application, arrays)
        elif scope.earlier_models is not None:
            # They lack only a further tensor's gradient, which the backward pass will find.
            results = scope.results.pop(0)
            application.tape = Tape({}, results[0].clone())
        else:
            with scope.forward_pass(operation, operands, arrays, application.mask) as substituted:
                results = _run(application, substituted)
            scope.results.append(results)
        return tuple(map(_as_output, results))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Arrays) -> None:
        ctx.application, *operands = inputs
        ctx.constants = [None if isinstance(x, Tensor) else x for x in operands]
        tensors = [x for x in operands if isinstance(x, Tensor)]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.result_types = [(x.shape, x.dtype, x.device) for x in output]
        ctx.set_materialize_grads(False)
        count = ctx.application.operation.differentiable_results
        # With none, all stay in the graph, so that `backward` can say why there is no derivative.
        if count:
            ctx.mark_non_differentiable(*output[count:])

    @staticmethod
    @untraced
    def backward(ctx: Any, *bars: Tensor | None) -> Arrays:
        application = ctx.application
        operands = _operands(ctx)
        operation = application.operation
        count = operation.differentiable_results
        if not count:
            # This raises the operation's own error.
            operation.pull(operands, (), bars, None)
        candidates = _differentiable_operands(operation, len(operands))
        mask = tuple(i for i in candidates if ctx.needs_input_grad[1 + i])
        if not mask or all(bar is None for bar in bars[:count]):
            return (None,) * (1 + len(operands))

        def pull(*cotangents: Tensor) -> Arrays:
            lanes = [cotangent[None] for cotangent in cotangents]
            derivative = Pull(operation, mask, application.results)
            results = apply(derivative, (*operands, *lanes), application.models, application.tape)
            return tuple(result[0] for result in results)

        filled = tuple(_zero(ctx, k) if bar is None else bar for k, bar in enumerate(bars[:count]))
        results = over_batch(pull, filled) if any(map(is_batch, filled)) else pull(*filled)
        if application.tape:
            # Like PyTorch's own buffers, it is freed now. A second backward pass integrates again.
            application.tape.runs.clear()
        pulled = dict(zip(mask, results, strict=True))
        return None, *map(pulled.get, range(len(operands)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Arrays:
        application = ctx.application
        operation = application.operation
        lanes = {i: x[None] for i, x in enumerate(tangents) if x is not None and i != _SETTINGS}
        if lanes:
            derivative = Push(operation, tuple(lanes))
            operands = (*_operands(ctx), *lanes.values())
            results = apply(derivative, operands, application.models, application.tape)
            pushed = [result[0] for result in results]
        else:
            pushed = [_zero(ctx, k) for k in range(operation.differentiable_results)]
        without_tangents = len(ctx.result_types) - len(pushed)
        return *pushed, *[None] * without_tangents

    @staticmethod
    def vmap(info: Any, in_dims: Any, application: _Application, *operands: Any) -> Any:
        operation = application.operation
        axes = in_dims[1:]
        if _maps_only_lanes(operation, axes):
            results = _with_members_as_lanes(application, operands, axes, info.batch_size)
        else:
            members = tuple(
                x if axis is None else x.movedim(axis, 0)
                for x, axis in zip(operands, axes, strict=True)
            )
            ensemble = Lockstep(operation, tuple(axis is not None for axis in axes))
            results = apply(ensemble, members, application.models, mask=application.mask)
        return results, (0,) * len(results)


# `apply` asks for this in every call, and working it out costs as much as a small solve.
_OperationNode.forward.__signature__ = signature(_OperationNode.forward)  # type: ignore[attr-defined]


def _run(application: _Application, arrays: Arrays) -> Arrays:
    """Run the operation on plain tensors, and keep its tape if it will be differentiated."""
    operation = application.operation
    if _calls_models_afresh(operation):
        for model in application.models:
            model.require_unchanged()
    if operation.order or not application.mask:
        return operation.run(arrays, application.tape)
    results, application.tape = operation.record(arrays, application.mask)
    application.results = results[:2]
    # The tape must not hold the tensor whose graph holds the tape.
    return results[0].clone(), *results[1:]


def _calls_models_afresh(operation: Operation) -> bool:
    """Whether it is a second derivative or the derivative of an ensemble, which keep no graphs."""
    if operation.order != 1:
        return operation.order > 1
    if isinstance(operation, Linear):
        return isinstance(operation.base, Lockstep)
    return isinstance(operation, Lockstep)


def _differentiable_operands(operation: Operation, count: int) -> range:
    """The positions of those of its `count` operands by which an operation has a derivative."""
    if isinstance(operation, Linear) and operation.order > 1:
        return range(count - operation.lane_count, count)
    return range(_SETTINGS + 1, count)


def _maps_only_lanes(operation: Operation, axes: tuple[int | None, ...]) -> bool:
    """Whether it is a first derivative, of which `vmap` maps only the tangents or cotangents."""
    if not (isinstance(operation, Linear) and operation.order == 1):
        return False
    axes_of_point, _ = operation.split(axes)
    return all(axis is None for axis in axes_of_point)


def _with_members_as_lanes(
    application: _Application, operands: Arrays, axes: tuple[int | None, ...], members: int
) -> Arrays:
    """Apply a derivative to all members' lanes at once. Results lead with `(members, lanes)`."""
    derivative = application.operation
    assert isinstance(derivative, Linear)
    point, lanes = derivative.split(operands)
    folded = []
    for lane, axis in zip(lanes, axes[len(point) :], strict=True):
        by_member = lane.expand(members, *lane.shape) if axis is None else lane.movedim(axis, 0)
        folded.append(by_member.flatten(0, 1))
    results = apply(derivative, (*point, *folded), application.models, application.tape)
    return tuple(result.unflatten(0, (members, -1)) for result in results)


def _detached(tensor: Tensor) -> Tensor:
    """An operand as the core takes it: with no graph, but able to join one."""
    if not tensor.is_inference():
        return tensor.detach()
    with torch.inference_mode(False):
        return tensor.clone()


def _as_output(result: Any) -> Tensor:
    """A result as a tensor that is no view, since forward mode cannot give a view a tangent."""
    if isinstance(result, np.ndarray):
        # The times and the counts are the host's, and may be in double precision.
        return torch.tensor(result, device="cpu")
    return result.detach()


def _operands(ctx: Any) -> Arrays:
    """The operands that `setup_context` has saved."""
    tensors = iter(ctx.saved_tensors)
    return tuple(next(tensors) if x is None else x for x in ctx.constants)


def _zero(ctx: Any, position: int) -> Tensor:
    """Zeros like the result at a position."""
    shape, dtype, device = ctx.result_types[position]
    return torch.zeros(shape, dtype=dtype, device=device)


class _NoThirdDerivative(torch.autograd.Function):
    """The identity, whose derivative raises. `_OperationNode.backward` cannot tell when to."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, operation: Operation) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _, ctx.operation = inputs

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> NoReturn:
        operation: Operation = ctx.operation
        operation.refuse_derivative()

    jvp = backward
