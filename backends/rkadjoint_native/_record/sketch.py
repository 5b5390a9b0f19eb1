"""A coarse record of a function, with one number for each array, that shows where it may jump.

A recording is exact or is refused. A sketch is never refused: an operation that it does not know
is taken for some smooth function of its operands. So it can say where a model on a framework's
engine may jump, whatever that model's size or device. It errs on the side of a jump.
"""

import dis
import linecache
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import takewhile
from traceback import walk_stack, walk_tb
from types import CodeType, FrameType, FunctionType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rkadjoint.backend import Discontinuity
from rkadjoint_native import policy
from rkadjoint_native._graph.graph import ZERO, Graph
from rkadjoint_native._graph.jumps import discontinuities_of
from rkadjoint_native._graph.rules import PARTIALS, Entries
from rkadjoint_native._record.lines import is_library, is_users, quoted
from rkadjoint_native._record.paths import most_paths
from rkadjoint_native._record.recorded import Recorded

_Result = TypeVar("_Result")
_Formula: TypeAlias = Callable[..., Entries]


def _select(condition: Entries, a: Entries, b: Entries) -> Entries:
    return condition.operate("select", condition, a, b)


def _sign(x: Entries) -> Entries:
    return (x > 0) - (x < 0)


_SWITCHING: dict[str, _Formula] = {
    "less": lambda a, b: a < b,
    "less_equal": lambda a, b: a <= b,
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "sign": _sign,
    "signbit": lambda x: x < 0,
    "heaviside": lambda x, _: x > 0,
    "copysign": lambda a, b: abs(a) * _sign(b),
    "arctan2": lambda a, b: a.operate("arctan2", a, b),
}
"""The switches that may turn out to be kinks, by their names in NumPy."""

_CONTINUOUS: dict[str, _Formula] = {
    "where": _select,
    "square": lambda x: x * x,
    "logical_and": lambda a, b: a * b,
    "logical_or": lambda a, b: a + b - a * b,
    "logical_not": lambda x: 1 - x,
    "positive": lambda x: x,
    "isnan": lambda x: x != x,
}
"""Further operations whose formula matters to a kink, beside those that the graph has itself."""

STEP = "step"
"""The name for any operation that jumps in a way that need not be known."""
_STEPS = frozenset(
    {STEP, "floor", "ceil", "trunc", "rint", "round", "around", "fix", "modf", "frexp"}
    | {"fmod", "remainder", "floor_divide", "divmod", "angle", "unwrap"}
)
_TESTS = frozenset({"equal", "not_equal", "isinf", "isfinite", "isclose", "allclose"})
"""The operations whose truth value changes only at single points, if at all."""
_SWITCHING_NAMES = _STEPS | _SWITCHING.keys() | {"int", "mod", "searchsorted", "bisect", "digitize"}
"""The names by which Python code that was not followed may switch."""
_SWITCHING_OPERATORS = frozenset({"<", "<=", ">", ">=", "%", "//"})


class _Line(NamedTuple):
    """A place in the user's source."""

    file: str
    number: int
    function: str


class _Node(NamedTuple):
    """One array: an operation on earlier ones, and whatever else tells it from another."""

    name: str
    operands: Sequence[int]
    detail: object


class Sketch:
    """The operations of a function of a time and a state. Each array is known by an index.

    Attributes:
        time: The index of the time.
        state: The index of the state.
    """

    time = 0
    state = 1

    def __init__(self) -> None:
        self._nodes = [_Node("input", (), None), _Node("input", (), None)]
        self._outputs: list[int] = []
        self._lines: dict[int, _Line | None] = {}
        """Where each switch stands, by its index."""
        self._unfollowed: dict[int, set[CodeType]] = {}
        """The code that may go on to use each array whose value has been taken."""
        self._pulses: dict[int, _Line | None] = {}
        """Where each table with a short pulse is interpolated, by the index of its argument."""
        self._caller: FrameType | None = None

    def call(self, function: Callable[..., _Result], *arguments: object) -> _Result:
        """Call a function that writes this sketch as it runs. Frames above it are not its own."""
        self._caller = sys._getframe()
        try:
            return function(*arguments)
        finally:
            self._caller = None

    def unknown(self) -> int:
        """Add an array that depends on neither the time nor the state, such as a parameter."""
        return self._add(_Node("input", (), None))

    def constant(self, value: object) -> int:
        """Add a known number or array. Its value counts only if all its entries are equal."""
        if isinstance(value, int | float):
            return self._add(_Node("literal", (), float(value)))
        values = np.asarray(value)
        if values.dtype.kind in "biuf" and values.size and (values == values.flat[0]).all():
            return self._add(_Node("literal", (), float(values.flat[0])))
        return self.unknown()

    def apply(
        self,
        name: str,
        operands: Sequence[int],
        detail: object = None,
        is_discrete: bool = False,
        locate: Callable[[], tuple[str, int, str] | None] | None = None,
    ) -> int:
        """Add an operation, and return the index of its result.

        Args:
            name: Its name in NumPy, or "step". Any other is taken to be a continuous function.
            detail: Its other arguments, whose `repr` tells it from other uses of that name.
            is_discrete: Whether it makes integers or truth values, and so is not continuous.
            locate: Gives the file, line and function that it stands in, if that is not running.
        """
        if is_discrete and name not in _TESTS and not _has_formula(name, operands):
            detail = name, detail
            name = STEP
        index = self._add(_Node(name, operands, detail))
        if name in _STEPS or name in _SWITCHING:
            line = self._running_line() if locate is None else locate()
            self._lines[index] = None if line is None else _Line(*line)
        return index

    def interpolate(
        self,
        argument: int,
        knots: ArrayLike,
        values: ArrayLike,
        locate: Callable[[], tuple[str, int, str] | None] | None = None,
    ) -> None:
        """Note that a known table is interpolated at an array. `locate` is as for `apply`."""
        if _has_short_pulse(np.asarray(knots, float), np.asarray(values)):
            line = self._running_line() if locate is None else locate()
            self._pulses[argument] = None if line is None else _Line(*line)

    def use(self, index: int) -> None:
        """Note that the result may depend on an array in any way."""
        self._outputs.append(index)

    def test(self, index: int) -> None:
        """Note that the running code takes the value of an array of truth values or integers."""
        line = self._running_line()
        source = "" if line is None else linecache.getline(line.file, line.number)
        # An assertion that fails ends the solve, so it makes no jump.
        if not source.lstrip().startswith("assert "):
            self.use(index)

    def lose(self, index: int) -> None:
        """Note that the running code takes the value of an array, which is followed no further."""
        self.use(index)
        codes = self._unfollowed.setdefault(index, set())
        for frame in self._users_frames():
            codes.update(_reachable_code(frame))

    def abandon(self, error: Exception) -> None:
        """Note that an error has ended the function, so that none of its code was followed."""
        frames = filter(is_users, (frame for frame, _ in walk_tb(error.__traceback__)))
        codes = {code for frame in frames for code in _reachable_code(frame)}
        self._unfollowed.setdefault(self.state, set()).update(codes)
        self._outputs += self._lines

    def discontinuities(
        self, record: Callable[[], Recorded] | None = None
    ) -> tuple[Discontinuity, ...]:
        """Where the function may jump. If it can `record` that, the recording settles any doubt."""
        if not (self._lines or self._unfollowed or self._pulses):
            return ()
        graph, ids = self._graph()
        pulses = tuple(self._pulses_in_time(graph, ids))
        lines = {id_: line for index, line in self._lines.items() for id_ in ids[index]}
        found = [
            jump._replace(line=_quoted(lines[switch]))
            for switch, jump in discontinuities_of(graph, ()).items()
        ]
        found += self._unfollowed_switches(graph, ids)
        if record is not None and (found or self._unfollowed):
            with suppress(Exception), most_paths(policy.FEW_PATHS):
                found = _recorded_discontinuities(record(), found[0].line if found else "")
        return *found, *pulses

    def _add(self, node: _Node) -> int:
        self._nodes.append(node)
        return len(self._nodes) - 1

    def _users_frames(self) -> Iterator[FrameType]:
        """The model's frames that are running, from the innermost outwards."""
        if self._caller is not None:
            frames = (frame for frame, _ in walk_stack(sys._getframe()))
            yield from filter(is_users, takewhile(lambda x: x is not self._caller, frames))

    def _running_line(self) -> _Line | None:
        for frame in self._users_frames():
            return _Line(frame.f_code.co_filename, frame.f_lineno, frame.f_code.co_name)
        return None

    def _graph(self) -> tuple[Graph, list[list[int]]]:
        """The sketch as a graph; and for each array the ids that it added, and then its own."""
        graph = Graph()
        ids: list[list[int]] = []
        for node in self._nodes:
            first = graph.count
            result = _expanded(graph, node, [ids[index][-1] for index in node.operands])
            ids.append([*range(first, graph.count), result])
        graph.outputs = [[ids[index][-1] for index in self._outputs]]
        return graph, ids

    def _pulses_in_time(self, graph: Graph, ids: list[list[int]]) -> Iterator[Discontinuity]:
        """The pulses of the tables whose argument depends on the time."""
        on_time = graph.reached_from(graph.inputs[self.time])
        for index, line in self._pulses.items():
            if on_time[ids[index][-1]]:
                yield Discontinuity(False, None, _quoted(line), is_pulse=True)

    def _unfollowed_switches(self, graph: Graph, ids: list[list[int]]) -> Iterator[Discontinuity]:
        """The lines that may switch on a value that was taken, but for those that were followed."""
        followed = {(line.file, line.number) for line in self._lines.values() if line is not None}
        on_time = graph.reached_from(graph.inputs[self.time])
        on_state = graph.reached_from(graph.inputs[self.state])
        for index, codes in self._unfollowed.items():
            id_ = ids[index][-1]
            lines = sorted(line for code in codes for line in _switching_lines(code))
            suspects = [line for line in lines if (line.file, line.number) not in followed]
            if suspects and (on_time[id_] or on_state[id_]):
                yield Discontinuity(bool(on_state[id_]), None, _quoted(suspects[0]))


def _has_short_pulse(knots: NDArray[np.float64], values: NDArray[Any]) -> bool:
    """Whether a table leaves a level and is back on it sooner than it had rested there.

    Steps grow while it rests, and one whose stages all miss the pulse shows no error.
    """
    is_level = np.concatenate([[False], values[1:] == values[:-1], [False]])
    firsts = np.flatnonzero(is_level[1:] & ~is_level[:-1])
    lasts = np.flatnonzero(is_level[:-1] & ~is_level[1:])
    rests = knots[lasts] - knots[firsts]
    gaps = knots[firsts[1:]] - knots[lasts[:-1]]
    comes_back = values[firsts[1:]] == values[lasts[:-1]]
    return bool(np.any(comes_back & (gaps < rests[:-1])))


def _has_formula(name: str, operands: Sequence[int]) -> bool:
    """Whether the graph can compute an operation exactly from so many operands."""
    formula = _SWITCHING.get(name, _CONTINUOUS.get(name))
    if formula is not None:
        return formula.__code__.co_argcount == len(operands)
    return name in PARTIALS and name not in _STEPS and len(PARTIALS[name]) == len(operands)


def _expanded(graph: Graph, node: _Node, operands: list[int]) -> int:
    """Add the operation of one array to a graph, and return the id of its result."""
    if node.name == "input":
        return graph.input(1)[0]
    if node.name == "literal":
        assert isinstance(node.detail, float)
        return graph.literal(node.detail)
    columns = [[operand] for operand in operands or [ZERO]]
    if node.detail is None and _has_formula(node.name, operands):
        formula = _SWITCHING.get(node.name, _CONTINUOUS.get(node.name))
        if formula is None:
            return graph.apply(node.name, *columns)[0]
        return formula(*(Entries(graph, column) for column in columns)).ids[0]
    result = graph.apply("unknown", *columns, detail=(node.name, repr(node.detail)))
    if node.name in _TESTS:
        return graph.apply("equal", result, [ZERO])[0]
    if node.name in _STEPS or node.name in _SWITCHING:
        return graph.apply("floor", result)[0]
    return result[0]


def _recorded_discontinuities(recorded: Recorded, line: str) -> list[Discontinuity]:
    """The jumps of an exact recording. That has no lines, so each is given the one suspected."""
    tape = recorded.tape
    graph = tape.graph(recorded.output, recorded.trap)
    return [x._replace(line=line) for x in discontinuities_of(graph, tape.numbers).values()]


def _quoted(line: _Line | None) -> str:
    return "" if line is None else quoted(*line)


def _reachable_code(frame: FrameType) -> set[CodeType]:
    """The code of a frame, and that of the user's functions that it names."""
    named = [frame.f_globals.get(name) for name in frame.f_code.co_names]
    functions = [x for x in (*named, *frame.f_locals.values()) if type(x) is FunctionType]
    return {frame.f_code, *(x.__code__ for x in functions if not is_library(x.__module__))}


@lru_cache(maxsize=256)
def _switching_lines(code: CodeType) -> frozenset[_Line]:
    """The lines of some code that compare, round or take a remainder."""
    lines: set[_Line] = set()
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            lines |= _switching_lines(instruction.argval)
        if instruction.opname == "COMPARE_OP":
            switches = instruction.argval in _SWITCHING_OPERATORS
        elif instruction.opname == "BINARY_OP":
            switches = instruction.argrepr in _SWITCHING_OPERATORS
        else:
            switches = instruction.opcode in dis.hasname and instruction.argval in _SWITCHING_NAMES
        if switches and instruction.positions and instruction.positions.lineno:
            lines.add(_Line(code.co_filename, instruction.positions.lineno, code.co_name))
    return frozenset(lines)
