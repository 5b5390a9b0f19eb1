"""Recording a function that branches in Python: once along each path, joined by `select`."""

import sys
from collections.abc import Callable
from itertools import takewhile
from traceback import walk_stack
from typing import NamedTuple, NoReturn

import numpy as np

from rkadjoint.backend import NotNative
from rkadjoint_native import policy
from rkadjoint_native._graph.graph import IdArray
from rkadjoint_native._record.facts import Comparison, Facts
from rkadjoint_native._record.lines import describe as describe
from rkadjoint_native._record.lines import is_library as is_library
from rkadjoint_native._record.lines import users_line
from rkadjoint_native._record.tape import FALSE, TRUE, GraphTape

TOO_LARGE = "it is too large"
"""How the reason opens when a function's arrays are so large that its framework does well."""


class _Decision(NamedTuple):
    """The answer that the condition of an `if` got."""

    condition: int
    answer: bool


class _Path:
    """One way through the branches of a function.

    Attributes:
        given: The decisions with which it begins. Every later condition is answered True.
        decisions: Those that have been made so far.
        facts: What follows from them.
        trap: The condition under which this path would do something that was not recorded.
    """

    def __init__(self, given: tuple[_Decision, ...], facts: Facts) -> None:
        self.given = given
        self.decisions: list[_Decision] = []
        self.facts = facts
        self.trap = FALSE


class _Outcome(NamedTuple):
    """The ids that some paths return, or None if they all raise; and their trap."""

    output: IdArray | None
    trap: int


class Recording(GraphTape):
    """A tape whose stand-ins have no value, so that a read is either recorded or refused.

    Attributes:
        refusal: Why the function cannot be recorded. It stands even if that catches the error.
        hazards: What it may mean if the trap is sprung.
        comparisons: The operation and the operands of each `less` or `less_equal`, by its id.
    """

    def __init__(self) -> None:
        super().__init__()
        self.refusal: str | None = None
        self.hazards: list[str] = []
        self.comparisons: dict[int, Comparison] = {}
        self._path = _Path((), Facts(self.numbers))
        self._path_count = 0

    def refuse(self, reason: str) -> NoReturn:
        """Give up, with a sentence about "it", the model. The user's line is added."""
        if self.refusal is None:
            self.refusal = reason + _current_line()
        raise NotNative(self.refusal)

    def require_room(self, work: int) -> None:
        if self.work + work > policy.MOST_WORK:
            self.refuse(
                f"{TOO_LARGE}, with over {policy.MOST_WORK:,} operations on single numbers."
            )

    def trap_if(self, condition: int, hazard: str) -> None:
        """Stop the solve, with a sentence about the model, if the condition holds on this path."""
        self.hazards.append(hazard + _current_line())
        self._path.trap = self.scalar(("maximum", self._path.trap, condition))

    def decide(self, condition: int) -> bool:
        """The answer to `if condition` on this path."""
        path = self._path
        question = self.comparisons.get(condition, condition)
        answer = path.facts.answer(question)
        if answer is not None:
            return answer

        if len(path.decisions) < len(path.given):
            decision = path.given[len(path.decisions)]
            if decision.condition != condition:
                self.refuse("it is random or keeps state: it does not repeat its own branches.")
        else:
            decision = _Decision(condition, True)
            self._count_a_path()
        path.decisions.append(decision)
        path.facts.learn(question, decision.answer)
        return decision.answer

    def _count_a_path(self) -> None:
        self._path_count += 1
        if self._path_count >= policy.MOST_PATHS:
            self.refuse(
                f"its branches make over {policy.MOST_PATHS} paths. Write some of them with "
                "where, min or max, and give each loop a fixed length."
            )

    def explore(self, run: Callable[[], IdArray]) -> tuple[IdArray, int]:
        """The output of `run` whatever its branches, and the condition under which it has none."""
        output, trap = self._explore(run, ())
        if output is None:
            raise NotNative(self.hazards[0])
        return output, trap

    def _explore(self, run: Callable[[], IdArray], given: tuple[_Decision, ...]) -> _Outcome:
        """The joined outcome of all the paths that begin with the given decisions."""
        outcome = self._run(run, given)
        decisions = self._path.decisions
        for k in reversed(range(len(given), len(decisions))):
            condition = decisions[k].condition
            other = self._explore(run, (*decisions[:k], _Decision(condition, False)))
            outcome = self._joined(condition, outcome, other)
        return outcome

    def _run(self, run: Callable[[], IdArray], given: tuple[_Decision, ...]) -> _Outcome:
        """The outcome of the first path that begins with the given decisions."""
        if given:
            self.rewind()
        self._path = _Path(given, Facts(self.numbers))
        try:
            output = run()
            outcome = _Outcome(output, self._path.trap)
        except (Exception, SystemExit) as error:
            # The solve may never come this way.
            self.hazards.append(describe(error))
            outcome = _Outcome(None, TRUE)
        if self.refusal is not None:
            raise NotNative(self.refusal)
        if len(self.entries) > policy.MOST_ENTRIES:
            self.refuse(f"it has over {policy.MOST_ENTRIES:,} separate operations.")
        return outcome

    def _joined(self, condition: int, taken: _Outcome, other: _Outcome) -> _Outcome:
        """The outcome that is `taken` where the condition holds, and `other` elsewhere."""
        trap = taken.trap
        if trap != other.trap:
            trap = self.scalar(("select", condition, trap, other.trap))
        if taken.output is None:
            return _Outcome(other.output, trap)
        if other.output is None:
            return _Outcome(taken.output, trap)
        if taken.output.shape != other.output.shape:
            self.refuse("its branches return different shapes. Return one shape.")
        output = np.array(taken.output)
        differs = taken.output != other.output
        output[differs] = self.apply("select", condition, output[differs], other.output[differs])
        return _Outcome(output, trap)


def _current_line() -> str:
    """The line of the model that is being recorded on this thread."""
    frames = walk_stack(sys._getframe())
    inside = takewhile(lambda place: place[0].f_code is not Recording._run.__code__, frames)
    return users_line(inside)
