"""What the recorder of NumPy models must know of autograd."""

from typing import Any

from autograd.core import primitive_vjps
from autograd.tracer import Box, trace_stack

from rkadjoint.backend import Adapter
from rkadjoint_native import STAND_INS, NumpyRecorder

# No primitive of autograd's can then run on one unnoticed, and lose its own derivative rule.
Box.types.update(STAND_INS)


class AutogradRecorder(NumpyRecorder):
    def __init__(self, adapter: Adapter) -> None:
        super().__init__(adapter)
        self._rules: dict[Any, Any] = {}
        self._redefined: frozenset[Any] = frozenset()

    def is_differentiating(self) -> bool:
        return trace_stack.top >= 0

    def redefined(self) -> frozenset[Any]:
        if self._rules != primitive_vjps:
            rules = dict(primitive_vjps)
            foreign = (p for p, rule in rules.items() if hasattr(p, "fun") and _is_foreign(rule))
            self._redefined, self._rules = frozenset(p.fun for p in foreign), rules
        return self._redefined


def _is_foreign(rule: Any) -> bool:
    parts = [cell.cell_contents for cell in getattr(rule, "__closure__", None) or ()]
    makers = [x for part in parts for x in (part.values() if type(part) is dict else [part])]
    homes = [getattr(x, "__globals__", {}).get("__name__") for x in (rule, *makers)]
    return any(home and not home.startswith(("autograd", "rkadjoint")) for home in homes)
