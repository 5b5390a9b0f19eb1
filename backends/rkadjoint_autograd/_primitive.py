"""An operation as an autograd primitive."""

from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from autograd.builtins import tuple as traced_tuple
from autograd.extend import defjvp_argnums, defvjp_argnums, primitive
from autograd.tracer import getval, isbox

from rkadjoint.backend import Arrays, Ensemble, Mask, Operation, Pull, Push

_SETTINGS = 0
"""The operand that has no derivative."""

under_autograd: ContextVar[bool] = ContextVar("under_autograd", default=False)
"""Whether this is the forward pass of a solve that autograd is differentiating."""


@dataclass
class _Context:
    operation: Operation
    mask: Mask
    tape: Any
    other_results: Arrays = ()


def apply(operation: Operation, operands: Arrays, tape: Any = None) -> Arrays:
    mask = tuple(i for i, operand in enumerate(operands) if isbox(operand) and i != _SETTINGS)
    if not any(map(isbox, operands)):
        return operation.run(operands, tape)
    context = _Context(operation, mask, tape)
    results = _differentiable_results(context, *operands)
    return *_unpacked(operation, results), *context.other_results


def _packed(results: Any, pack: Any = tuple) -> Any:
    """A lone result goes bare, since autograd spends more on a tuple than on a small solve."""
    return results[0] if len(results) == 1 else pack(results)


def _unpacked(operation: Operation, packed: Any) -> list[Any]:
    count = operation.differentiable_results
    return [packed] if count == 1 else [packed[i] for i in range(count)]


@primitive
def _differentiable_results(context: _Context, *operands: Any) -> Any:
    operation, arrays = context.operation, tuple(map(np.asarray, operands))
    if operation.order:
        results = operation.run(arrays, context.tape)
    else:
        token = under_autograd.set(True)
        try:
            results, context.tape = operation.record(arrays, context.mask)
        finally:
            under_autograd.reset(token)
    context.other_results = results[operation.differentiable_results :]
    return _packed(results[: operation.differentiable_results])


def _operands(args: Arrays) -> Arrays:
    return tuple(x if isbox(x) else np.asarray(x) for x in args)


def _require_unchanged(context: _Context, operands: Arrays, results: Any) -> None:
    """An ensemble keeps no tape. If its members are run by Python, they call `f` as it is now."""
    operation = context.operation
    if not isinstance(operation, Ensemble) or operation.order:
        return
    if type(operation.base).run_members is Operation.run_members:
        again = operation.record(tuple(np.asarray(getval(x)) for x in operands), context.mask)[0]
        if not np.array_equal(again[0], getval(results), equal_nan=True):
            raise ValueError(
                "f has changed since the forward pass, which the reverse pass of a batch repeats: "
                "something that it closes over has a new value. Pass that value in params."
            )


def _vjp(argnums: tuple[int, ...], results: Any, args: Arrays, kwargs: Any) -> Any:
    context, operands = args[0], _operands(args[1:])
    mask = tuple(argnum - 1 for argnum in argnums if argnum - 1 != _SETTINGS)

    def pullback(bars: Any) -> list[Any]:
        _require_unchanged(context, operands, results)
        lanes = [bar[None] for bar in _unpacked(context.operation, bars)]
        pulled = (
            apply(Pull(context.operation, mask), (*operands, *lanes), context.tape) if mask else ()
        )
        to_settings = [np.zeros(operands[_SETTINGS].shape)] * (len(argnums) - len(mask))
        return to_settings + [bar[0, ...] for bar in pulled]

    return pullback


def _jvp(argnums: tuple[int, ...], tangents: Any, results: Any, args: Arrays, kwargs: Any) -> Any:
    context, operands = args[0], _operands(args[1:])
    given = {
        n - 1: t for n, t in zip(argnums, _operands(tangents), strict=True) if n - 1 != _SETTINGS
    }
    if not given:
        return _packed([np.zeros_like(result) for result in _unpacked(context.operation, results)])
    lanes = [tangent[None] for tangent in given.values()]
    pushed = apply(Push(context.operation, tuple(given)), (*operands, *lanes), context.tape)
    return _packed([tangent[0, ...] for tangent in pushed], traced_tuple)


defvjp_argnums(_differentiable_results, _vjp)
defjvp_argnums(_differentiable_results, _jvp)
