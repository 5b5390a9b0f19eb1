"""What is known on one path through a function's branches, from the answers given so far.

A comparison with a constant bounds the other operand, which settles many later comparisons. That
keeps a schedule of ten doses from making 3^10 paths.
"""

from collections.abc import Sequence
from math import inf, isnan
from typing import NamedTuple, TypeAlias

Comparison: TypeAlias = tuple[str, int, int]
"""`less` or `less_equal`, and the ids of its operands."""
Question: TypeAlias = Comparison | int
"""A comparison, or the id of any other condition."""

_CONVERSE = {"less": "less_equal", "less_equal": "less"}
"""`a < b` is false when `b <= a` is true, and the other way round."""


class _Level(NamedTuple):
    """A number, or with a `nudge` of -1 or 1 the point just below or just above it."""

    value: float
    nudge: int = 0


_UNBOUNDED = _Level(-inf), _Level(inf)


class _Threshold(NamedTuple):
    """A comparison of the unknown number `subject` with a constant.

    Up to the level `highest`, its answer is `answer_below`. Above that it is the opposite.
    """

    subject: int
    highest: _Level
    answer_below: bool


class Facts:
    """The answers that a path has given, and the bounds that follow from them.

    `numbers` are the constants of the tape.
    """

    def __init__(self, numbers: Sequence[float]) -> None:
        self._numbers = numbers
        self._answers: dict[Question, bool] = {}
        self._bounds: dict[int, tuple[_Level, _Level]] = {}

    def copy(self) -> "Facts":
        """The same facts, for a path that branches off here."""
        facts = Facts(self._numbers)
        facts._answers = self._answers.copy()
        facts._bounds = self._bounds.copy()
        return facts

    def answer(self, question: Question) -> bool | None:
        """The answer that follows from the earlier ones, or None if either is possible."""
        if question in self._answers:
            return self._answers[question]
        threshold = self._threshold(question)
        if threshold is None or threshold.subject not in self._bounds:
            return None
        low, high = self._bounds[threshold.subject]
        if high <= threshold.highest:
            return threshold.answer_below
        if low > threshold.highest:
            return not threshold.answer_below
        return None

    def learn(self, question: Question, answer: bool) -> None:
        """Note the answer to a question that was open."""
        self._answers[question] = answer
        if isinstance(question, tuple):
            op, left, right = question
            self._answers[_CONVERSE[op], right, left] = not answer
        threshold = self._threshold(question)
        if threshold is None:
            return
        low, high = self._bounds.get(threshold.subject, _UNBOUNDED)
        if answer == threshold.answer_below:
            high = threshold.highest
        else:
            low = _Level(threshold.highest.value, threshold.highest.nudge + 1)
        self._bounds[threshold.subject] = low, high

    def _threshold(self, question: Question) -> _Threshold | None:
        """The question as a threshold, if it compares with a constant."""
        if not isinstance(question, tuple):
            return None
        op, left, right = question
        if right < 0:
            highest = _Level(self._numbers[~right], -1 if op == "less" else 0)
            threshold = _Threshold(left, highest, True)
        elif left < 0:
            highest = _Level(self._numbers[~left], 0 if op == "less" else -1)
            threshold = _Threshold(right, highest, False)
        else:
            return None
        return None if isnan(highest.value) else threshold
