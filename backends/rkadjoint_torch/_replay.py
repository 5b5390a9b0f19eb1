"""Recording a function's operators once and replaying them, without autograd or `vmap` around them.

On a small model that machinery costs several times the arithmetic. A recording serves one solve,
and is used only if nothing in it hangs on a value and it reproduces a second call.
"""

from collections.abc import Callable
from operator import getitem
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from rkadjoint._typing import Arrays
from rkadjoint_torch._program import Call, Program, with_upright_products

_aten = torch.ops.aten
_VALUE_DEPENDENT = frozenset(
    {
        torch.Tag.data_dependent_output,
        torch.Tag.dynamic_output_shape,
        torch.Tag.nondeterministic_seeded,
    }
)
_STAND_INS: dict[Any, Callable[..., Any]] = {
    # A literal tensor may be written to later, so each replay needs its own.
    _aten.lift_fresh.default: torch.clone,
    # These take the same arguments, and cost half as much to call.
    _aten.view.default: torch.Tensor.view,
    _aten.select.int: torch.select,
    **{getattr(_aten, name).Tensor: getattr(torch, name) for name in ("add", "sub", "mul", "div")},
    **{getattr(_aten, name).default: getattr(torch, name) for name in ("neg", "t", "mv", "mm")},
}


def _as_list(*items: Any) -> list[Any]:
    return list(items)


class _Recorder(TorchDispatchMode):
    def __init__(self, arguments: Arrays) -> None:
        super().__init__()
        self.values = list(arguments)
        self.slots = {id(argument): slot for slot, argument in enumerate(arguments)}
        self.calls: list[Call] = []
        self.aliases: list[torch.Tensor] = []
        """Kept alive, like the values, so that no id is used twice."""
        self.safe = True

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise the first recording spends a second importing the compiler."""
        return False

    def slot_of(self, value: Any) -> int:
        """What was not computed from the arguments is a constant."""
        if isinstance(value, torch.Tensor) and id(value) in self.slots:
            return self.slots[id(value)]
        if isinstance(value, list | tuple) and any(isinstance(x, torch.Tensor) for x in value):
            return self.note(_as_list, value, {}, list(value))
        self.values.append(value)
        return len(self.values) - 1

    def note(self, operator: Any, arguments: Any, options: dict[str, Any], result: Any) -> int:
        call = Call(0, operator, [self.slot_of(argument) for argument in arguments], options)
        self.slots[id(result)] = slot = len(self.values)
        self.values.append(result)
        self.calls.append(call._replace(result=slot))
        return slot

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = kwargs or {}
        result = func(*args, **options)
        self.safe &= (
            func.namespace == "aten"
            and _VALUE_DEPENDENT.isdisjoint(func.tags)
            and "as_strided" not in func.__name__
            and isinstance(result, torch.Tensor | list | tuple)
            and not any(isinstance(option, torch.Tensor | list) for option in options.values())
        )
        if func is _aten.detach.default:
            self.slots[id(result)] = self.slot_of(args[0])
            self.aliases.append(result)
            return result
        slot = self.note(_STAND_INS.get(func, func), args, options, result)
        for position, part in enumerate(result if isinstance(result, list | tuple) else ()):
            self.slots[id(part)] = len(self.values) + 1
            self.calls.append(Call(len(self.values) + 1, getitem, [slot, len(self.values)], {}))
            self.values += [position, part]
        return result


def _pinned(constant: Any) -> Any:
    """Its owner may overwrite a tensor before the backward pass."""
    return constant.detach().clone() if isinstance(constant, torch.Tensor) else constant


def _program(recorder: _Recorder, arity: int, results: Arrays) -> Program:
    slots = [recorder.slot_of(result) for result in results]
    computed = {call.result for call in recorder.calls}
    constants = [
        None if slot in computed else _pinned(value)
        for slot, value in enumerate(recorder.values[arity:], arity)
    ]
    return Program(recorder.calls, constants, slots).pruned()


def _same(first: torch.Tensor | None, second: torch.Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    return torch.equal(first, second)


def recorded(function: Callable[..., Arrays], first: Arrays, second: Arrays) -> Program | None:
    """`function` as it ran on the `first` arguments, if that also gives it on the `second`."""
    # One tensor may stand for two arguments, which a recording must tell apart.
    first = tuple(argument.detach() for argument in first)
    with _Recorder(first) as recorder:
        results = function(*first)
    if not recorder.safe:
        return None
    program = _program(recorder, len(first), results)
    if not all(map(_same, program(*second), function(*second))):
        return None
    return with_upright_products(program, recorder.values)
