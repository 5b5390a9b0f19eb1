"""The times and options of a call. Plain ones are checked once, since a small solve is quicker."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from rkadjoint._arguments.numbers import Precision, as_vector
from rkadjoint._arguments.options import read_options
from rkadjoint._arguments.state import Layout
from rkadjoint._arguments.times import read_jumps, read_times
from rkadjoint._typing import Arrays

_PLAIN = frozenset({float, int, bool, str, type(None)})


class Course:
    def __init__(
        self,
        precision: Precision,
        layout: Layout,
        t_span: Any,
        given: Mapping[str, Any],
        jumps: Any,
    ) -> None:
        self.times = read_times(precision, t_span, given.get("t_eval"))
        self.jumps = read_jumps(precision, jumps, merge=not callable(given.get("jumps")))
        self.options, self.settings = read_options(
            given, precision, layout, self.times, self.jumps.size
        )
        parts = self.settings, self.times.all, self.jumps
        self.vectors: Arrays = tuple(as_vector(numbers, precision) for numbers in parts)
        """The inputs that come before the state."""


def read_course(
    precision: Precision, layout: Layout, t_span: Any, given: Mapping[str, Any], jumps: Any
) -> Course:
    if type(t_span) is tuple and _PLAIN.issuperset(map(type, values := (*t_span, *given.values()))):
        return _plain_course(precision._replace(like=None), layout, tuple(given), *values)
    return Course(precision, layout, t_span, given, jumps)


@lru_cache(maxsize=64, typed=True)
def _plain_course(
    precision: Precision, layout: Layout, names: tuple[str, ...], *values: Any
) -> Course:
    ends = len(values) - len(names)
    given = dict(zip(names, values[ends:], strict=True))
    return Course(precision, layout, values[:ends], given, given.get("jumps"))
