"""The times and options of a call. Plain ones are checked once, since a small solve is quicker."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from rkadjoint._plan.arguments.numbers import Numbers, Precision, as_vector, joined
from rkadjoint._plan.arguments.options import read_options
from rkadjoint._plan.arguments.state import FlatLayout
from rkadjoint._plan.arguments.times import NONE, Times, read_times
from rkadjoint._problem.options import Options
from rkadjoint._typing import Arrays

_PLAIN = frozenset({float, int, bool, str, type(None)})


class CheckedSettings(NamedTuple):
    times: Times
    options: Options
    vectors: Arrays
    """The inputs that come before the state."""
    traced_ends: tuple[bool, bool]


def read_settings(
    precision: Precision,
    layout: FlatLayout,
    t_span: Any,
    given: Mapping[str, Any],
    known: list[Numbers],
    more_steps: int,
) -> CheckedSettings:
    """`known` are the times that steps land on, and `more_steps` what events may add."""
    if (
        known[0] is NONE
        and type(t_span) is tuple
        and _PLAIN.issuperset(map(type, values := (*t_span, *given.values())))
    ):
        return _plain(precision._replace(like=None), layout, tuple(given), *values)
    return _read(precision, layout, t_span, given, joined(known), more_steps)


@lru_cache(maxsize=64, typed=True)
def _plain(
    precision: Precision, layout: FlatLayout, names: tuple[str, ...], *values: Any
) -> CheckedSettings:
    ends = len(values) - len(names)
    return _read(
        precision, layout, values[:ends], dict(zip(names, values[ends:], strict=True)), NONE, 0
    )


def _read(
    precision: Precision,
    layout: FlatLayout,
    t_span: Any,
    given: Mapping[str, Any],
    known: Numbers,
    more_steps: int,
) -> CheckedSettings:
    times = read_times(precision, t_span, given.get("t_eval"))
    options, settings = read_options(given, precision, layout, times, known.size + more_steps)
    vectors = tuple(as_vector(numbers, precision) for numbers in (settings, times.all, known))
    return CheckedSettings(times, options, vectors, times.traced_ends)
