"""What the recorder of NumPy models must know of autograd."""

from typing import Any

from rkadjoint.backend import Adapter
from rkadjoint_autograd import _internals
from rkadjoint_autograd._internals import Box, is_users_rule, primitive_vjps
from rkadjoint_native import STAND_INS, NumpyRecorder

# A primitive then takes a stand-in for a box, and is refused before it can lose its own rule.
Box.types.update(STAND_INS)


class AutogradRecorder(NumpyRecorder):
    """The recorder of NumPy models that leaves the user's own derivative rules to autograd."""

    def __init__(self, adapter: Adapter) -> None:
        super().__init__(adapter)
        self._rules: dict[Any, Any] = {}
        self._redefined: frozenset[Any] = frozenset()

    def is_differentiating(self) -> bool:
        return _internals.is_differentiating()

    def redefined(self) -> frozenset[Any]:
        if primitive_vjps and self._rules != primitive_vjps:
            rules = dict(primitive_vjps)
            self._redefined = frozenset(
                primitive.fun
                for primitive, rule in rules.items()
                if hasattr(primitive, "fun") and is_users_rule(rule)
            )
            self._rules = rules
        return self._redefined
