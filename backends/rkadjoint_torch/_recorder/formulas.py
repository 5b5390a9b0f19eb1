"""What a formula is, and how one is applied to stand-ins.

A formula computes one of PyTorch's functions from arrays, with NumPy's functions, which the tape
knows. It takes the arguments of its function under PyTorch's names, and one that it does not take
is refused. It knows nothing of dtypes: PyTorch says what the result's is.
"""

from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rkadjoint_torch._interception import TorchCall
from rkadjoint_torch._recorder.examples import ResultType, result_types, with_strides
from rkadjoint_torch._recorder.ledger import Ledger, active_ledger
from rkadjoint_torch._recorder.names import by_function, functions, name_of
from rkadjoint_torch._recorder.stand_ins import Ids


class Gives(Enum):
    """The kinds of result of a formula."""

    VALUES = auto()
    """Numbers that the result's dtype may have to round. If it gives a pair, indices follow."""
    TRUTHS = auto()
    INDICES = auto()


class TorchFormula(NamedTuple):
    """How one of PyTorch's functions is recorded."""

    compute: Callable[..., Any]
    gives: Gives = Gives.VALUES


def as_formulas(
    table: Mapping[str, Callable[..., Any]], gives: Gives = Gives.VALUES
) -> dict[Callable[..., Any], TorchFormula]:
    """Make a formula for every function that the keys of a table name."""
    return by_function({names: TorchFormula(compute, gives) for names, compute in table.items()})


# For use in a formula


def primitive(op: str, *operands: Any) -> Any:
    """Apply one of the graph's own operations, which NumPy has no name for."""
    ledger = active_ledger.get()
    return ledger.array(ledger.tape.apply(op, *map(ledger.ids_of_array, operands)))


def unlocated(x: Any) -> Any:
    """Mark what is compared only to join two formulas of one smooth function: it is no switch."""
    return primitive("stop_gradient", x)


def require(condition: Any, what: str) -> None:
    """Refuse the model, which uses `what`, unless the condition holds."""
    if not condition:
        active_ledger.get().refuse(f"it uses {what}, which has no recording.")


# Applying a formula

_BITWISE = frozenset(
    functions(
        "__and__ __or__ __xor__ __rand__ __ror__ __rxor__ __iand__ __ior__ __ixor__ __invert__ "
        "bitwise_and bitwise_or bitwise_xor bitwise_not "
        "bitwise_and_ bitwise_or_ bitwise_xor_ bitwise_not_"
    )
)
"""The functions that are logical on truths, and work bit by bit on integers."""
_POWERS = frozenset(functions("pow pow_ __pow__ __rpow__ __ipow__"))


def apply_formula(ledger: Ledger, formula: TorchFormula, call: TorchCall, in_place: bool) -> Any:
    """Record a call, and return what PyTorch would: stand-ins, or a Python `bool`."""
    types = result_types(call)
    if not types:
        return _compute(ledger, formula, call, torch.bool)
    dtype = types[0].dtype
    _require_exact_in(dtype, call)
    result = _compute(ledger, formula, call, dtype)
    if isinstance(result, tuple):
        values, indices = (ledger.ids_of_array(part) for part in result)
        parts = zip((values, indices), types, strict=True)
        return type(result)([_stand_in(ledger, ids, kind) for ids, kind in parts])

    ids = ledger.ids_of_array(result)
    if formula.gives is Gives.VALUES:
        if dtype not in (torch.float32, torch.bool):
            ledger.tape.note_result(np.dtype(float), ids.size)
        ids = ledger.held_in(ids, dtype)
    if in_place:
        return _written(ledger, call, ids)
    stand_in = _stand_in(ledger, ids, types[0])
    if types[0].is_view:
        ledger.tie(stand_in, *call.tensors())
    return stand_in


def _require_exact_in(dtype: torch.dtype, call: TorchCall) -> None:
    """Refuse what integers do differently from the doubles that stand for them."""
    if dtype.is_floating_point:
        return
    if call.func in _BITWISE:
        require(dtype is torch.bool, f"{name_of(call.func)} on integers")
    if call.func in _POWERS:
        # PyTorch has refused a negative number already, but not a tensor that may hold one.
        exponent = call.args[0] if call.func is Tensor.__rpow__ else call.args[-1]
        require(type(exponent) is int, "a power of integers with a tensor as its exponent")


def _compute(ledger: Ledger, formula: TorchFormula, call: TorchCall, dtype: torch.dtype) -> Any:
    """Call the formula on arrays, for a result of this dtype."""
    options = dict(call.options)
    options.pop("inplace", None)
    args = call.args
    if options.pop("dtype", None) is not None:
        args = (ledger.stand_in(ledger.converted(args[0], dtype), dtype), *args[1:])
    call = TorchCall(formula.compute, args, options)
    if formula.gives is Gives.VALUES and dtype not in ledger.unrounded_dtypes:
        call = _with_floats_in(ledger, call, dtype)
    elif formula.gives is Gives.TRUTHS and _compares_rounded(ledger, call):
        call = _with_floats_in(ledger, call, torch.float32)
    return call.mapped(ledger.operand).make()


def _compares_rounded(ledger: Ledger, call: TorchCall) -> bool:
    """Whether a comparison is of tensors that the model has rounded, so a number is rounded too."""
    is_rounded = torch.float32 not in ledger.unrounded_dtypes
    return is_rounded and all(x.dtype is torch.float32 for x in call.tensors())


def _with_floats_in(ledger: Ledger, call: TorchCall, dtype: torch.dtype) -> TorchCall:
    """Convert the floats among the arguments to the dtype that PyTorch computes the call in."""

    def convert(value: Any) -> Any:
        if isinstance(value, Tensor) and value.dtype.is_floating_point:
            return ledger.stand_in(ledger.converted(value, dtype), dtype)
        if isinstance(value, (float, np.floating)):
            return torch.tensor(value, dtype=dtype, device="cpu").item()
        return value

    options = {name: convert(value) for name, value in call.options.items()}
    return TorchCall(call.func, tuple(map(convert, call.args)), options)


def _stand_in(ledger: Ledger, ids: Ids, kind: ResultType) -> Tensor:
    return ledger.stand_in(with_strides(ids, kind.strides), kind.dtype)


def _written(ledger: Ledger, call: TorchCall, ids: Ids) -> Tensor:
    """Write the result of a call in place into its first argument, and return that."""
    target = ledger.target(call.args[0])
    for source in call.tensors()[1:]:
        ledger.require_apart(target, source)
    target[...] = ids
    ledger.after_write()
    return call.args[0]
