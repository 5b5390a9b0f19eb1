"""What the recorder of NumPy models must know of autograd."""

from typing import Any

from autograd.core import primitive_vjps
from autograd.tracer import Box, trace_stack

from rkadjoint.backend import Adapter
from rkadjoint_autograd._pullback import is_foreign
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
            foreign = (p for p, rule in rules.items() if hasattr(p, "fun") and is_foreign(rule))
            self._redefined, self._rules = frozenset(p.fun for p in foreign), rules
        return self._redefined
