"""Recording a function that branches in Python: once along each path, joined by `select`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import takewhile
from traceback import walk_stack
from typing import Any, NamedTuple, NoReturn, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import NotNative
from rkadjoint_native import policy
from rkadjoint_native._graph.graph import Graph, IdArray
from rkadjoint_native._graph.jumps import SWITCHING
from rkadjoint_native._graph.regroup import regrouped
from rkadjoint_native._record.facts import Comparison, Facts
from rkadjoint_native._record.lines import describe, users_line
from rkadjoint_native._record.tape import FALSE, TRUE, GraphTape

Outcome = TypeVar("Outcome")

TOO_LARGE = "it is too large"
"""How the reason opens when a function's arrays are so large that its framework does well."""
TOO_MANY_PATHS = "its branches make too many paths"
"""How the reason opens when a function has more paths than are allowed."""
DOES_NOT_REPEAT = "it is random or keeps state: it does not repeat its own branches."
CHANGES_WHAT_IS_VIEWED = (
    "it writes to an array after taking a view of it that cannot be followed, such as a row by an "
    "index that varies. Copy the array before you take the view."
)

exploring: ContextVar["Recording | None"] = ContextVar("exploring", default=None)
"""The recording whose paths are being explored on this thread."""
_path_limit: ContextVar[int | None] = ContextVar("path_limit", default=None)


@contextmanager
def most_paths(limit: int) -> Iterator[None]:
    """A context in which a recording is refused sooner than `policy.MOST_PATHS` says."""
    token = _path_limit.set(min(limit, policy.MOST_PATHS))
    try:
        yield
    finally:
        _path_limit.reset(token)


class StandIns(Protocol):
    """What joining paths must know of the stand-ins that a model computes with."""

    def memory(self, value: object) -> NDArray[Any] | None:
        """The array of ids that a value holds, if it is a stand-in that has one."""

    def select(self, condition: int, a: object, b: object) -> object | None:
        """A new stand-in that is `a` where the condition holds and `b` elsewhere, if one can be."""


class _Decision(NamedTuple):
    """The answer that the condition of an `if` got."""

    condition: int
    answer: bool


class _Path:
    """One way through the branches of a function, or of a piece of it.

    Attributes:
        given: The decisions with which it begins. Every later condition is answered True.
        decisions: Those that have been made so far.
        facts: What follows from them, and from the way to the piece.
        count: How many paths are known, with this one and those that have branched off it.
    """

    def __init__(self, given: list[_Decision], facts: Facts, count: int) -> None:
        self.given = given
        self.decisions: list[_Decision] = []
        self.facts = facts
        self.count = count


class _Returned(NamedTuple):
    """The ids that some paths of the function return, or None if they all raise; and their trap."""

    output: IdArray | None
    trap: int


class Recording(GraphTape):
    """A tape whose stand-ins have no value, so that a read is either recorded or refused.

    Attributes:
        refusal: Why the function cannot be recorded. It stands even if that catches the error.
        trap: The condition under which this path would do something that was not recorded.
        hazards: What it may mean if the trap is sprung.
        comparisons: The operation and the operands of each `less` or `less_equal`, by its id.
        stand_ins: What the model computes with. Without that, no paths are joined on the way.
    """

    def __init__(self) -> None:
        super().__init__()
        self.refusal: str | None = None
        self.trap = FALSE
        self.hazards: list[str] = []
        self.comparisons: dict[int, Comparison] = {}
        self.stand_ins: StandIns | None = None
        self._path = _Path([], Facts(self.numbers), 1)
        self._unchanging: list[tuple[NDArray[Any], bytes]] = []

    # What cannot be recorded

    def refuse(self, reason: str) -> NoReturn:
        """Give up, with a sentence about "it", the model. The user's line is added."""
        if self.refusal is None:
            self.refusal = reason + _current_line()
        raise NotNative(self.refusal)

    def require_room(self, work: int) -> None:
        if work < policy.LARGE_ARRAY:
            self.require_few_numbers(self.work - self.bulk + work)
        elif self.bulk + work > policy.MOST_BULK:
            self.refuse(f"{TOO_LARGE}, with over {policy.MOST_BULK:,} entries in its arrays.")

    def require_few_numbers(self, work: int) -> None:
        if work > policy.MOST_WORK:
            self.refuse(
                f"{TOO_LARGE}, with over {policy.MOST_WORK:,} operations on single numbers."
            )

    def require_few_entries(self) -> None:
        if len(self.entries) > policy.MOST_ENTRIES:
            self.refuse(f"it has over {policy.MOST_ENTRIES:,} separate operations.")

    def trap_if(self, condition: int, hazard: str) -> None:
        """Stop the solve, with a sentence about the model, if the condition holds on this path."""
        self.hazards.append(hazard + _current_line())
        self.trap = self.scalar(("maximum", self.trap, condition))

    def keep_unchanged(self, ids: NDArray[Any]) -> None:
        """Refuse the function if it changes an array, of which a copy is standing for a view."""
        if ids.flags.writeable:
            self._unchanging.append((ids, ids.tobytes()))

    def is_kept(self, ids: NDArray[Any]) -> bool:
        """Whether an array shares memory with one that must stay unchanged."""
        return any(np.may_share_memory(ids, kept) for kept, _ in self._unchanging)

    @property
    def takes_arrays(self) -> bool:
        return super().takes_arrays or self.work > policy.MOST_WITHOUT_ARRAYS

    def _expand(self, output: IdArray, trap: int, literal: bool, arrays: bool) -> Graph:
        graph = super()._expand(output, trap, literal, arrays)
        single_switches = sum(block.op in SWITCHING and block.size == 1 for block in graph.blocks)
        if single_switches >= policy.FEWEST_REGROUPED or len(graph.blocks) > policy.MOST_UNGROUPED:
            graph = regrouped(graph)
        if len(graph.blocks) > policy.MOST_BLOCKS:
            raise NotNative(
                f"it has over {policy.MOST_BLOCKS:,} operations that cannot be gathered into "
                "loops, since each needs the one before."
            )
        return graph

    # One path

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
                self.refuse(DOES_NOT_REPEAT)
        else:
            decision = _Decision(condition, True)
            self._count_a_path()
        path.decisions.append(decision)
        path.facts.learn(question, decision.answer)
        return decision.answer

    def _count_a_path(self) -> None:
        self._path.count += 1
        limit = _path_limit.get()
        if limit is None:
            limit = policy.MOST_PATHS
        if self._path.count > limit:
            self.refuse(
                f"{TOO_MANY_PATHS}: over {limit:,} that do not meet again. Write some of them "
                "with where, min or max, and give each loop a fixed length."
            )

    # All paths

    def explore(self, run: Callable[[], IdArray]) -> tuple[IdArray, int]:
        """The output of `run` whatever its branches, and the condition under which it has none."""
        token = exploring.set(self)
        try:
            output, trap = self.explore_piece(lambda: self._run(run), self._joined)
        finally:
            exploring.reset(token)
        if output is None:
            raise NotNative(self.hazards[0])
        return output, trap

    def explore_piece(
        self, run: Callable[[], Outcome], join: Callable[[int, Outcome, Outcome], Outcome]
    ) -> Outcome:
        """Call `run` once for each path through it, from where the present path has got to.

        `join(condition, taken, other)` makes one outcome out of those on the two sides of an `if`.
        """
        outer = self._path
        trap = self.trap
        mark = self.mark()
        path = _Path([], outer.facts.copy(), 1)
        # The outcome on the true side of each decision whose false side is being explored.
        waiting: list[Outcome] = []
        try:
            while True:
                self._path = path
                self.trap = trap
                outcome = run()
                decisions = path.decisions
                if len(decisions) < len(path.given):
                    self.refuse(DOES_NOT_REPEAT)
                while decisions and not decisions[-1].answer:
                    outcome = join(decisions.pop().condition, waiting.pop(), outcome)
                if not decisions:
                    return outcome
                waiting.append(outcome)
                decisions[-1] = decisions[-1]._replace(answer=False)
                path = _Path(decisions, outer.facts.copy(), path.count)
                self.rewind(mark)
        finally:
            self._path = outer
            self.trap = trap

    def _run(self, run: Callable[[], IdArray]) -> _Returned:
        """Call the whole function, along the present path."""
        self._unchanging.clear()
        try:
            output = run()
            returned = _Returned(output, self.trap)
        except (Exception, SystemExit) as error:
            # The solve may never come this way.
            self.hazards.append(describe(error))
            returned = _Returned(None, TRUE)
        if self.refusal is not None:
            raise NotNative(self.refusal)
        if any(ids.tobytes() != before for ids, before in self._unchanging):
            self.refuse(CHANGES_WHAT_IS_VIEWED)
        self.require_few_entries()
        return returned

    def _joined(self, condition: int, taken: _Returned, other: _Returned) -> _Returned:
        """What the function returns: `taken` where the condition holds, and `other` elsewhere."""
        trap = self.selected_id(condition, taken.trap, other.trap)
        if taken.output is None:
            return _Returned(other.output, trap)
        if other.output is None:
            return _Returned(taken.output, trap)
        if taken.output.shape != other.output.shape:
            self.refuse("its branches return different shapes. Return one shape.")
        return _Returned(self.selected(condition, taken.output, other.output), trap)

    def selected_id(self, condition: int, taken: int, other: int) -> int:
        """The id of the number that is `taken` where the condition holds, and `other` elsewhere."""
        return taken if taken == other else self.scalar(("select", condition, taken, other))

    def selected(self, condition: int, taken: NDArray[Any], other: NDArray[Any]) -> NDArray[Any]:
        """The same for two arrays of one shape, in a new one. An entry may be a record of ids."""
        merged = np.array(taken, order="C")
        ids = merged.reshape(-1).view(np.int64)
        other_ids = np.ravel(other).view(np.int64)
        differs = ids != other_ids
        if differs.any():
            ids[differs] = self.apply("select", condition, ids[differs], other_ids[differs])
        return merged


def _current_line() -> str:
    """The line of the model that is being recorded on this thread."""
    frames = walk_stack(sys._getframe())
    inside = takewhile(lambda place: place[0].f_code is not Recording._run.__code__, frames)
    return users_line(inside)
