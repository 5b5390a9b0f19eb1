"""A straight list of operators on numbered values, and its simplification."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from rkadjoint._typing import Arrays

_aten = torch.ops.aten
_VIEWS = (torch.Tensor.view, _aten._unsafe_view.default)
"""These work only on some orders in memory, and `reshape` on all."""
_ANY_ORDER = frozenset(
    {
        *_VIEWS,
        *(torch.add, torch.sub, torch.mul, torch.div, torch.neg, torch.mv, torch.mm),
        *(torch.t, torch.select, _aten.transpose.int, _aten.slice.Tensor, _aten.squeeze.dim),
        *(_aten.permute.default, _aten.expand.default, _aten.unsqueeze.default),
        *(_aten.sum.default, _aten.sum.dim_IntList, _aten.bmm.default, _aten.addmm.default),
    }
)


class Call(NamedTuple):
    """`values[result] = operator(*values[arguments], **options)`."""

    result: int
    operator: Callable[..., Any]
    arguments: list[int]
    options: dict[str, Any]

    @property
    def writes(self) -> bool:
        return getattr(self.operator, "__name__", "").partition(".")[0].endswith("_")

    @property
    def takes_any_order(self) -> bool:
        """Some kernels trust their input to be contiguous, and are silently wrong otherwise."""
        tags = getattr(self.operator, "tags", ())
        return self.operator in _ANY_ORDER or torch.Tag.pointwise in tags


class Program(NamedTuple):
    calls: list[Call]
    constants: list[Any]
    """The values that follow the arguments, with None for those that are computed."""
    results: list[int]

    def __call__(self, *arguments: torch.Tensor) -> Arrays:
        values = [*arguments, *self.constants]
        for result, operator, slots, options in self.calls:
            values[result] = operator(*[values[slot] for slot in slots], **options)
        return tuple([values[slot] for slot in self.results])

    def pruned(self) -> "Program":
        needed, kept = set(self.results), []
        for call in reversed(self.calls):
            if call.result in needed or call.writes:
                needed.update(call.arguments)
                kept.append(call)
        return self._replace(calls=kept[::-1])


def _fixed_in_order(program: Program) -> set[int]:
    """The values whose order in memory may reach a kernel that depends on it."""
    fixed: set[int] = set()
    for call in reversed(program.calls):
        if call.result in fixed or not call.takes_any_order:
            fixed.update(call.arguments)
    return fixed


def with_upright_products(program: Program, values: list[Any]) -> Program:
    """Replace `(a @ b).T` by `b.T @ a.T`, given the `values` of one run.

    `vmap` writes a matrix times a batch of vectors in the first way, whose result lies in memory
    in an order that slows all that follows.
    """
    if any(call.writes for call in program.calls):
        return program
    uses = Counter([*program.results, *(slot for call in program.calls for slot in call.arguments)])
    makers = {call.result: call for call in program.calls}
    fixed = _fixed_in_order(program)
    calls: list[Call] = []
    constants, arity = list(program.constants), len(values) - len(program.constants)

    def transposes(call: Call | None) -> bool:
        if call is None or call.operator not in (torch.t, _aten.permute.default):
            return False
        matrix, *order = (values[slot] for slot in call.arguments)
        return matrix.ndim == 2 and order in ([], [[1, 0]])

    def transposed(slot: int) -> int:
        if transposes(makers.get(slot)):
            return makers[slot].arguments[0]
        calls.append(Call(arity + len(constants), torch.t, [slot], {}))
        constants.append(None)
        return calls[-1].result

    for call in program.calls:
        movable = transposes(call) and call.result not in fixed
        inner = makers.get(call.arguments[0]) if movable else None
        if inner is not None and inner.operator is torch.mm and uses[inner.result] == 1:
            operands = [transposed(slot) for slot in reversed(inner.arguments)]
            makers[call.result] = Call(call.result, torch.mm, operands, {})
        elif call.operator in _VIEWS:
            makers[call.result] = call._replace(operator=torch.reshape)
        calls.append(makers[call.result])
    return Program(calls, constants, program.results).pruned()
