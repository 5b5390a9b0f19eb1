"""Text that a model makes of numbers which have no value while it is recorded.

Such text may be printed or logged. Anything else, such as looking it up in a dict, could steer the
model, and the recording would not know.
"""

import re
from collections.abc import Callable
from typing import Any

from rkadjoint_native._record.emulation.arrays import EmulatedArray

USES_TEXT = (
    "it turns a number that depends on t, y or the parameters into text, and does more with that "
    "than print or log it. Work with the number itself."
)
_SHOWN = "<recorded>"
_NUMBERED = re.compile(r"<recorded #(\d+)>")


class _Placeholder(str):
    """The text of a number that has no value. Comparing it or hashing it is noticed."""

    texts: "Texts"

    def __hash__(self) -> int:
        self.texts.is_compared = True
        return super().__hash__()

    def __eq__(self, other: object) -> bool:
        self.texts.is_compared = True
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other


class _Blank(float):
    """What a logger is given in place of a stand-in. It may keep it, and format it in any way."""

    def __repr__(self) -> str:
        return _SHOWN

    def __format__(self, specification: str) -> str:
        return _SHOWN

    def __int__(self) -> int:
        return 0


class Texts:
    """The placeholders that have been handed out on one path through a model."""

    def __init__(self) -> None:
        self.is_compared = False
        self._count = 0
        self._unshown: set[int] = set()
        self._is_printing = False

    def restart(self) -> None:
        """Forget those of the previous path."""
        self.is_compared = False
        self._unshown.clear()

    @property
    def may_have_steered(self) -> bool:
        """Whether a placeholder has been used for something other than printing."""
        return self.is_compared or bool(self._unshown)

    def placeholder(self) -> str:
        """Return the text of a number that has no value."""
        if self._is_printing:
            return _SHOWN
        self._count += 1
        self._unshown.add(self._count)
        text = _Placeholder(f"<recorded #{self._count}>")
        text.texts = self
        return text

    def shown(self, text: str) -> str:
        """Note that a text is being printed, and return it as the reader should see it."""
        self._unshown.difference_update(map(int, _NUMBERED.findall(text)))
        return _NUMBERED.sub(_SHOWN, text)

    def printing(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function that only shows its arguments, such as `print` or a logger's `info`."""

        def show(*arguments: Any, **options: Any) -> Any:
            was_printing = self._is_printing
            self._is_printing = True
            try:
                return function(*map(self._printable, arguments), **options)
            finally:
                self._is_printing = was_printing

        return show

    def _printable(self, argument: Any) -> Any:
        if isinstance(argument, str):
            return self.shown(argument)
        if isinstance(argument, EmulatedArray):
            return argument.plain() if getattr(argument, "is_constant", False) else _Blank("nan")
        return argument
