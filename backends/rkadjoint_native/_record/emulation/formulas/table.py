"""The type of a table of formulas."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

Formula: TypeAlias = Callable[..., Any]
"""`formula(xp, *arguments, **options)` computes what a library's function does of the same
arguments, by the `Primitives` in `xp`."""

Axes: TypeAlias = int | tuple[int, ...] | None
"""The axes of a reduction. None stands for all of them."""

_Function = TypeVar("_Function", bound=Formula)


class FormulaTable(dict[Any, Formula]):
    """The formula of each function. Its keys are the functions themselves, or else their names."""

    def of(self, *functions: Any) -> Callable[[_Function], _Function]:
        """Make a decorator that enters a formula as that of the `functions`."""

        def enter(formula: _Function) -> _Function:
            self.update(dict.fromkeys(functions, formula))
            return formula

        return enter
