"""Recording a function that branches in Python: once along each path, joined by `select`."""

import linecache
import sys
from collections.abc import Callable, Iterable
from math import inf
from traceback import walk_stack, walk_tb
from types import FrameType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from rkadjoint.backend import NotNative
from rkadjoint_native import policy
from rkadjoint_native._graph.graph import IdArray
from rkadjoint_native._record.tape import FALSE, TRUE, GraphTape

_LIBRARIES = frozenset(
    {"numpy", "scipy", "autograd", "pandas", "torch", "jax", "array_api_compat", "rkadjoint"}
    | {f"rkadjoint_{name}" for name in ("autograd", "jax", "native", "torch")}
    | sys.stdlib_module_names
)

_Decision = tuple[int, bool]
"""The id of a condition, and the answer that it got."""


def is_library(module_name: Any) -> bool:
    """As opposed to a model, installed or not."""
    return isinstance(module_name, str) and module_name.partition(".")[0] in _LIBRARIES


def _users_line(frames: Iterable[tuple[FrameType, int]]) -> str:
    """Of the first frame that is not a library's."""
    for frame, line in frames:
        if not is_library(frame.f_globals.get("__name__")):
            file, name = frame.f_code.co_filename, frame.f_code.co_name
            text = linecache.getline(file, line).strip()
            return f'\n  File "{file}", line {line}, in {name}\n    {text}'
    return ""


def describe(error: BaseException) -> str:
    return f"it raises {error!r}.{_users_line(reversed(list(walk_tb(error.__traceback__))))}"


class Outcome(NamedTuple):
    output: IdArray | None
    """None if the function raised."""
    trap: int


class Recording(GraphTape):
    """A tape whose stand-ins have no value, so that a read is either recorded or refused."""

    _trap: int

    def __init__(self) -> None:
        super().__init__()
        self.refusal: str | None = None
        """It stands even if the function catches the error."""
        self.hazards: list[str] = []
        """What it means if the trap is sprung."""
        self.comparisons: dict[int, tuple[Any, ...]] = {}
        self._paths = 1
        self._start(())

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or reason + self._this_line()
        raise NotNative(self.refusal)

    @staticmethod
    def _this_line() -> str:
        frames = []
        for frame, line in walk_stack(sys._getframe()):
            if frame.f_code is Recording._run.__code__:
                break
            frames.append((frame, line))
        return _users_line(frames)

    def require_room(self, work: int) -> None:
        if self.work + work > policy.MOST_WORK:
            self.refuse(
                f"it is too large, with over {policy.MOST_WORK:,} operations on single numbers."
            )

    def trap_if(self, condition: int, hazard: str) -> None:
        self.hazards.append(hazard + self._this_line())
        self._trap = self.scalar(("maximum", self._trap, condition))

    # One path

    def _start(self, given: tuple[_Decision, ...]) -> None:
        self._given, self._trap = given, FALSE
        self._decisions: list[_Decision] = []
        self._answers: dict[Any, bool] = {}
        self._bounds: dict[int, list[tuple[float, int]]] = {}

    def decide(self, condition: int) -> bool:
        """The answer to `if condition` on this path."""
        comparison = self.comparisons.get(condition)
        known = self._answers.get(comparison or condition)
        if known is None and comparison:
            known = self._implied(*comparison)
        if known is not None:
            return known
        made = len(self._decisions)
        expected, answer = self._given[made] if made < len(self._given) else (condition, True)
        if expected != condition:
            self.refuse("it is random or keeps state: it does not repeat its own branches.")
        self._paths += made >= len(self._given)
        if self._paths > policy.MOST_PATHS:
            self.refuse(
                f"its branches make over {policy.MOST_PATHS} paths. Write some of them with "
                "where, min or max, and give each loop a fixed length."
            )
        self._decisions.append((condition, answer))
        self._answers[comparison or condition] = answer
        if comparison:
            self._learn(answer, *comparison)
        return answer

    # Bounds keep a schedule of ten doses from making 3^10 paths. A bound is a number and a nudge,
    # so that (3, -1) is just under 3.

    def _threshold(self, op: str, left: int, right: int) -> tuple[int, tuple[float, int], bool]:
        """For a comparison with a number: the symbol, the most that it is when below, and whether
        below is when the comparison holds."""
        symbol, number, below = (left, right, True) if right < 0 else (right, left, False)
        return symbol, (self.numbers[~number], -((op == "less") == below)), below

    def _learn(self, answer: bool, op: str, left: int, right: int) -> None:
        self._answers["less" if op == "less_equal" else "less_equal", right, left] = not answer
        if min(left, right) < 0:
            symbol, (value, nudge), below = self._threshold(op, left, right)
            bounds = self._bounds.setdefault(symbol, [(-inf, 0), (inf, 0)])
            if answer == below and value == value:
                bounds[1] = value, nudge
            elif value == value:
                bounds[0] = value, nudge + 1

    def _implied(self, op: str, left: int, right: int) -> bool | None:
        if min(left, right) >= 0:
            return None
        symbol, most, below = self._threshold(op, left, right)
        if symbol not in self._bounds:
            return None
        low, high = self._bounds[symbol]
        return below if high <= most else not below if low > most else None

    # All paths

    def explore(self, run: Callable[[], IdArray]) -> tuple[IdArray, int]:
        """The output of `run` whatever its branches, and the condition under which it has none."""
        output, trap = self._explore(run, ())
        if output is None:
            raise NotNative(self.hazards[0])
        return output, trap

    def _explore(self, run: Callable[[], IdArray], given: tuple[_Decision, ...]) -> Outcome:
        outcome, decisions = self._run(run, given), self._decisions
        for k in reversed(range(len(given), len(decisions))):
            condition = decisions[k][0]
            other = self._explore(run, (*decisions[:k], (condition, False)))
            outcome = self._joined(condition, outcome, other)
        return outcome

    def _run(self, run: Callable[[], IdArray], given: tuple[_Decision, ...]) -> Outcome:
        if given:
            self.rewind()
        self._start(given)
        try:
            outcome = Outcome(run(), self._trap)
        except (Exception, SystemExit) as error:
            # The solve may never come this way.
            self.hazards.append(describe(error))
            outcome = Outcome(None, TRUE)
        if self.refusal:
            raise NotNative(self.refusal)
        if len(self.entries) > policy.MOST_ENTRIES:
            self.refuse(f"it is too large, with over {policy.MOST_ENTRIES:,} separate operations.")
        return outcome

    def _joined(self, condition: int, taken: Outcome, other: Outcome) -> Outcome:
        trap = taken.trap
        if trap != other.trap:
            trap = self.scalar(("select", condition, trap, other.trap))
        if taken.output is None or other.output is None:
            return Outcome(other.output if taken.output is None else taken.output, trap)
        if taken.output.shape != other.output.shape:
            self.refuse("its branches return different shapes. Return one shape.")
        output, differs = np.array(taken.output), taken.output != other.output
        output[differs] = self.apply("select", condition, output[differs], other.output[differs])
        return Outcome(output, trap)
