"""An operation as a `torch.autograd.Function`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from rkadjoint.backend import Arrays, Linear, Mask, Operation, Pull, Push, Tape
from rkadjoint_torch._batched_grads import is_batch, over_batch
from rkadjoint_torch._lockstep.ensemble import Lockstep
from rkadjoint_torch._model import scope as scopes
from rkadjoint_torch._transforms import is_traced, is_wrapped

_SETTINGS = 0
"""The operand that has no derivative."""


@dataclass
class _Use:
    operation: Operation
    mask: Mask
    """The operands that are known to be differentiated."""
    tape: Any
    models: Sequence[Any]
    """Those that the solve calls in Python, and that may have changed by the backward pass."""


def apply(
    operation: Operation, operands: Arrays, models: Sequence[Any], tape: Any = None, mask: Mask = ()
) -> Arrays:
    traced = [i for i, x in enumerate(operands) if isinstance(x, torch.Tensor) and is_traced(x)]
    if isinstance(operation, Linear) and operation.order > 1:
        point = len(operands) - operation.lane_count
        operands = tuple(
            _NoFurther.apply(x, operation) if i in traced and i < point else x
            for i, x in enumerate(operands)
        )
    differentiated = [
        i
        for i in traced
        if i != _SETTINGS and (operands[i].requires_grad or not is_wrapped(operands[i]))
    ]
    return _Solve.apply(_Use(operation, mask or tuple(differentiated), tape, models), *operands)


def _run(use: _Use, arrays: Arrays) -> Arrays:
    operation: Any = use.operation
    if operation.order > 1 or (
        operation.order and Lockstep in map(type, (operation, operation.base))
    ):
        for model in use.models:
            model.require_unchanged()
    if use.operation.order or not use.mask:
        return use.operation.run(arrays, use.tape)
    results, use.tape = use.operation.record(arrays, use.mask)
    # The tape must not hold the tensor whose graph holds the tape.
    return results[0].clone(), *results[1:]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(use: _Use, *operands: Any) -> Arrays:
        arrays = tuple(_plain(x) if isinstance(x, torch.Tensor) else x for x in operands)
        scope = None if use.operation.order else scopes.current()
        if scope is None:
            results = _run(use, arrays)
        elif scope.earlier is not None:
            # They lack only a further tensor's gradient, which the backward pass will find.
            results = scope.results.pop(0)
            use.tape = Tape({}, results[0].clone())
        else:
            with scope.forward_pass(use.operation, operands, arrays, use.mask) as arrays:
                results = _run(use, arrays)
            scope.results.append(results)
        # Forward mode cannot give a tangent to a view, and a detached tensor is none.
        return tuple(torch.tensor(x) if isinstance(x, np.ndarray) else x.detach() for x in results)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Arrays) -> None:
        ctx.use, *operands = inputs
        ctx.constants = [None if isinstance(x, torch.Tensor) else x for x in operands]
        tensors = [x for x in operands if isinstance(x, torch.Tensor)]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        count = ctx.use.operation.differentiable_results
        ctx.types = [(x.shape, x.dtype, x.device) for x in output]
        ctx.set_materialize_grads(False)
        if count:
            ctx.mark_non_differentiable(*output[count:])

    @staticmethod
    def backward(ctx: Any, *bars: Any) -> Any:
        operation, operands = ctx.use.operation, _operands(ctx)
        count = operation.differentiable_results
        if not count:
            operation.pull(operands, (), bars, None)
        is_second = isinstance(operation, Linear) and operation.order > 1
        first = len(operands) - operation.lane_count if is_second else _SETTINGS + 1
        mask = tuple(i for i in range(first, len(operands)) if ctx.needs_input_grad[1 + i])
        if not mask or all(bar is None for bar in bars[:count]):
            return (None,) * (1 + len(operands))
        filled = tuple(
            torch.zeros(shape, dtype=dtype, device=device) if bar is None else bar
            for bar, (shape, dtype, device) in zip(bars[:count], ctx.types, strict=False)
        )

        def pull(*bars: torch.Tensor) -> Arrays:
            lanes = [bar[None] for bar in bars]
            results = apply(
                Pull(operation, mask), (*operands, *lanes), ctx.use.models, ctx.use.tape
            )
            return tuple(result[0] for result in results)

        results = over_batch(pull, filled) if any(map(is_batch, filled)) else pull(*filled)
        pulled = dict(zip(mask, results, strict=True))
        if ctx.use.tape:
            # Like PyTorch's own buffers, it is freed now. A second backward pass integrates again.
            ctx.use.tape.runs.clear()
        return None, *map(pulled.get, range(len(operands)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> Any:
        operation = ctx.use.operation
        given = {i: t[None] for i, t in enumerate(tangents) if t is not None and i != _SETTINGS}
        types = ctx.types[: operation.differentiable_results]
        if given:
            push = Push(operation, tuple(given))
            operands = *_operands(ctx), *given.values()
            pushed = [x[0] for x in apply(push, operands, ctx.use.models, ctx.use.tape)]
        else:
            pushed = [
                torch.zeros(shape, dtype=dtype, device=device) for shape, dtype, device in types
            ]
        return *pushed, *[None] * (len(ctx.types) - len(pushed))

    @staticmethod
    def vmap(info: Any, in_dims: Any, use: _Use, *operands: Any) -> Any:
        operation, size, dims = use.operation, info.batch_size, in_dims[1:]
        if isinstance(operation, Linear) and operation.order == 1:
            point, lanes = operation.split(operands)
            if all(dim is None for dim in dims[: len(point)]):
                # A batch of tangents or cotangents alone is just more lanes.
                folded = [
                    (x.expand(size, *x.shape) if dim is None else x.movedim(dim, 0)).flatten(0, 1)
                    for x, dim in zip(lanes, dims[len(point) :], strict=True)
                ]
                results = apply(operation, (*point, *folded), use.models, use.tape)
                return tuple(x.unflatten(0, (size, -1)) for x in results), (0,) * len(results)
        members = [x if d is None else x.movedim(d, 0) for x, d in zip(operands, dims, strict=True)]
        ensemble = Lockstep(operation, tuple(dim is not None for dim in dims))
        results = apply(ensemble, tuple(members), use.models, None, use.mask)
        return results, (0,) * len(results)


def _plain(tensor: torch.Tensor) -> torch.Tensor:
    if not tensor.is_inference():
        return tensor.detach()
    with torch.inference_mode(False):
        return tensor.clone()


def _operands(ctx: Any) -> Arrays:
    tensors = iter(ctx.saved_tensors)
    return tuple(next(tensors) if x is None else x for x in ctx.constants)


class _NoFurther(torch.autograd.Function):
    """Raises only if a third derivative really is asked for, which `backward` cannot tell."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: torch.Tensor, operation: Operation) -> torch.Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.operation = inputs[1]

    @staticmethod
    def backward(ctx: Any, *bars: Any) -> Any:
        ctx.operation.refuse_derivative()

    jvp = backward
