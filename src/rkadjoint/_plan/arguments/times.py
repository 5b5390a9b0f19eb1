"""`t_span`, `t_eval`, `jumps` and `grid`, checked as far as their values are known."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._plan.arguments.containers import as_plain_numbers
from rkadjoint._plan.arguments.numbers import Numbers, Precision, constant, joined, read
from rkadjoint._typing import NumpyArray

NO_TIMES = constant()

SPAN_ROUNDING = 1e-3
"""The most that the state's precision may change the length of the span, relatively."""

Span: TypeAlias = tuple[float, float]


class Times(NamedTuple):
    """The span and the output times of a call."""

    all: Numbers
    """`t0`, `t_eval`, `t1`."""
    span: Span | None
    """`t0` and `t1` in the state's precision, if they are known."""
    output_count: int
    traced_ends: tuple[bool, bool]
    """Whether the framework traces `t0`, and whether it traces `t1`."""


def read_times(precision: Precision, t_span: Any, t_eval: Any) -> Times:
    """Read `t_span`, and `t_eval` if it is not None."""
    adapter = precision.adapter
    t0, t1 = _read_ends(adapter, as_plain_numbers("t_span", t_span))
    span = None
    if t0.known is not None and t1.known is not None:
        span = checked_span(precision.real, float(t0.known[0]), float(t1.known[0]))
    outputs = NO_TIMES if t_eval is None else _read_list(adapter, "t_eval", t_eval)
    if outputs.size and outputs.known is not None:
        _require_within(precision, "t_eval", outputs.known, span)
    traced_ends = t0.traced is not None, t1.traced is not None
    return Times(joined([t0, outputs, t1]), span, outputs.size, traced_ends)


def _read_ends(adapter: Adapter, t_span: Any) -> list[Numbers]:
    try:
        count = len(t_span)
    except TypeError:
        raise TypeError(f"t_span is {t_span!r}. Give a pair (t0, t1).") from None
    ends = [read(adapter, "t_span", t_span[i]) for i in range(2)] if count == 2 else []
    if [end.size for end in ends] != [1, 1]:
        raise ValueError(f"t_span is {t_span!r}. Give a pair (t0, t1), and output times as t_eval.")
    return ends


def checked_span(real: np.dtype[Any], t0: float, t1: float) -> Span:
    """The span rounded to the precision `real`, in which it must stay finite and about as long.

    Only `t1` may be infinite.
    """
    largest = float(np.finfo(real).max)
    if not (abs(t0) <= largest and (abs(t1) <= largest or np.isinf(t1))):
        raise ValueError(f"t_span is {(t0, t1)}. Give times that are finite in {real}.")
    start = float(real.type(t0))
    end = float(real.type(t1))
    if abs((end - start) - (t1 - t0)) > SPAN_ROUNDING * abs(t1 - t0):
        raise ValueError(
            f"t_span is {(t0, t1)}, which {real}, the precision of y0, rounds to "
            f"{(start, end)}. Measure time from t0, or use float64."
        )
    return start, end


def _read_list(adapter: Adapter, name: str, value: Any) -> Numbers:
    numbers = read(adapter, name, value)
    if numbers.ndim != 1:
        raise ValueError(f"{name} has {numbers.ndim} dimensions. Give a list or a vector of times.")
    return numbers


def _require_within(precision: Precision, name: str, times: NumpyArray, span: Span | None) -> None:
    """Refuse times that are not finite, or that lie outside the span if that is known."""
    if not np.isfinite(times).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite times.")
    if span is None:
        return
    rounded = times.astype(precision.real)
    is_outside = (rounded < min(span)) | (rounded > max(span))
    if is_outside.any():
        raise ValueError(
            f"{name} holds {float(times[is_outside][0])!r}, which is outside t_span {span}. "
            "Widen the span, or drop that time."
        )


def _require_sorted(precision: Precision, times: NumpyArray, span: Span | None) -> None:
    """Refuse a grid that turns against the direction of the span, if that is known."""
    if span is None:
        return
    turns_back = np.diff(times.astype(precision.real)) * np.sign(span[1] - span[0]) < 0
    if turns_back.any():
        i = int(turns_back.argmax())
        raise ValueError(
            f"grid is not sorted: {times[i + 1]} follows {times[i]}. "
            f"Sort it in the direction of t_span {span}."
        )


def read_grid(precision: Precision, grid: Any, span: Span | None) -> Numbers:
    """Read `grid`, which must run from one end of the span to the other."""
    numbers = _read_list(precision.adapter, "grid", grid)
    if not numbers.size:
        raise ValueError("grid is empty. Give the step times from t0 to t1, both included.")
    if numbers.known is None:
        return numbers
    ends = tuple(numbers.known[[0, -1]].astype(precision.real).tolist())
    if span is not None and ends != span:
        raise ValueError(
            f"grid runs from {ends[0]!r} to {ends[1]!r}, but t_span is {span}. "
            "Give the step times from t0 to t1, both included."
        )
    _require_within(precision, "grid", numbers.known, span)
    _require_sorted(precision, numbers.known, span)
    return numbers


def read_known_times(precision: Precision, name: str, times: Any, merge: bool) -> Numbers:
    """Read `jumps`, or the times of a `Scheduled`. With `merge`, a repeated time counts once."""
    if times is None:
        return NO_TIMES
    if merge and isinstance(times, tuple | list):
        # Traced times can be told to be the same only by their identity.
        times = list({id(time): time for time in times}.values())
    numbers = read(precision.adapter, name, times)
    if numbers.known is not None and np.isnan(numbers.known).any():
        raise ValueError(
            f"{name} holds NaN. Give real times, or infinity for one that never comes."
        )
    if merge and numbers.traced is None:
        return constant(*np.unique(numbers.known.astype(precision.real)))
    return numbers
