"""An operation of the core as a primitive of autograd's."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
from autograd.builtins import tuple as traced_tuple
from autograd.extend import defjvp_argnums, defvjp_argnums, primitive

from rkadjoint.backend import Array, Arrays, Ensemble, Mask, Operation, Pull, Push, Tape
from rkadjoint_autograd._internals import getval, isbox

_SETTINGS = 0
"""The position of the operand that has no derivative."""

under_autograd: ContextVar[bool] = ContextVar("under_autograd", default=False)
"""Whether this is the forward pass of a solve that autograd is differentiating."""


@dataclass
class _PrimitiveCall:
    """One application of an operation: what its derivatives need, and what autograd must not see.

    Attributes:
        mask: The positions of the traced operands.
        tape: What the forward pass has kept.
        other_results: Those that have no derivative, such as the counts of steps.
    """

    operation: Operation
    mask: Mask
    tape: Tape | None
    other_results: Arrays = ()


def apply(operation: Operation, operands: Arrays, tape: Tape | None = None) -> Arrays:
    """Run an operation so that autograd knows its derivatives."""
    if not any(map(isbox, operands)):
        return operation.run(operands, tape)
    mask = tuple(k for k, operand in enumerate(operands) if isbox(operand) and k != _SETTINGS)
    application = _PrimitiveCall(operation, mask, tape)
    results = _differentiable_results(application, *operands)
    return *_unpacked(operation, results), *application.other_results


def _packed(results: Sequence[Array], pack: Callable[[Sequence[Array]], Any] = tuple) -> Any:
    """Return a lone result bare, since autograd spends more on a tuple than on a small solve."""
    return results[0] if len(results) == 1 else pack(results)


def _unpacked(operation: Operation, packed: Any) -> list[Array]:
    count = operation.differentiable_results
    return [packed] if count == 1 else [packed[k] for k in range(count)]


@primitive
def _differentiable_results(application: _PrimitiveCall, *operands: Array) -> Any:
    """Run the operation on plain arrays. A solve keeps a tape, which its derivatives share."""
    operation = application.operation
    arrays = tuple(map(np.asarray, operands))
    if operation.order:
        results = operation.run(arrays, application.tape)
    else:
        token = under_autograd.set(True)
        try:
            results, application.tape = operation.record(arrays, application.mask)
        finally:
            under_autograd.reset(token)
    application.other_results = results[operation.differentiable_results :]
    return _packed(results[: operation.differentiable_results])


def _as_arrays(values: Sequence[Any]) -> Arrays:
    return tuple(x if isbox(x) else np.asarray(x) for x in values)


def _require_unchanged(application: _PrimitiveCall, operands: Arrays, results: Any) -> None:
    """Refuse the reverse pass of a batch that is run by Python, if `f` has changed meanwhile.

    An ensemble keeps no tape, so that pass calls `f` as it is now.
    """
    operation = application.operation
    if not isinstance(operation, Ensemble) or operation.order:
        return
    if type(operation.base).run_members is not Operation.run_members:
        return
    again, _ = operation.record(tuple(np.asarray(getval(x)) for x in operands), application.mask)
    if not np.array_equal(again[0], getval(results), equal_nan=True):
        raise ValueError(
            "f has changed since the forward pass, which the reverse pass of a batch repeats: "
            "something that it closes over has a new value. Pass that value in params."
        )


def _vjp(
    argnums: Sequence[int], results: Any, args: Sequence[Any], kwargs: object
) -> Callable[[Any], list[Array]]:
    """Return the pullback to the traced arguments, whose numbers count the application too."""
    application: _PrimitiveCall = args[0]
    operands = _as_arrays(args[1:])
    positions = [argnum - 1 for argnum in argnums]
    mask = tuple(position for position in positions if position != _SETTINGS)

    def pullback(bars: Any) -> list[Array]:
        _require_unchanged(application, operands, results)
        cotangents = [np.zeros(operands[_SETTINGS].shape)] if _SETTINGS in positions else []
        if mask:
            lanes = [bar[None] for bar in _unpacked(application.operation, bars)]
            pull = Pull(application.operation, mask, _forward_results(application, results))
            pulled = apply(pull, (*operands, *lanes), application.tape)
            cotangents += [bar[0, ...] for bar in pulled]
        return cotangents

    return pullback


def _forward_results(application: _PrimitiveCall, results: Any) -> Arrays | None:
    """Return the outputs and the report of a solve, or None for one of its derivatives."""
    if application.operation.order:
        return None
    return getval(results), application.other_results[0]


def _jvp(
    argnums: Sequence[int],
    tangents: Sequence[Array],
    results: Any,
    args: Sequence[Any],
    kwargs: object,
) -> Any:
    """Return the tangents of the results, from those of the traced arguments."""
    application: _PrimitiveCall = args[0]
    operation = application.operation
    by_position = dict(zip((argnum - 1 for argnum in argnums), _as_arrays(tangents), strict=True))
    by_position.pop(_SETTINGS, None)
    if not by_position:
        return _packed([np.zeros_like(result) for result in _unpacked(operation, results)])
    lanes = [tangent[None] for tangent in by_position.values()]
    operands = (*_as_arrays(args[1:]), *lanes)
    pushed = apply(Push(operation, tuple(by_position)), operands, application.tape)
    return _packed([tangent[0, ...] for tangent in pushed], traced_tuple)


defvjp_argnums(_differentiable_results, _vjp)
defjvp_argnums(_differentiable_results, _jvp)
