"""`t_span`, `t_eval`, `jumps` and `grid`, checked as far as their values are known."""

from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._plan.arguments.numbers import Numbers, Precision, constant, joined, read

NONE = constant()
SPAN_ROUNDING = 1e-3
"""The most that the state's precision may change the length of the span, relatively."""


class Times(NamedTuple):
    all: Numbers
    """`t0`, `t_eval`, `t1`."""
    span: tuple[float, float] | None
    """`t0` and `t1` in the state's precision, if they are known."""
    output_count: int
    traced_ends: tuple[bool, bool]


def read_times(precision: Precision, t_span: Any, t_eval: Any) -> Times:
    adapter = precision.adapter
    try:
        count = len(t_span)
    except TypeError:
        raise TypeError(f"t_span is {t_span!r}. Give a pair (t0, t1).") from None
    ends = [read(adapter, "t_span", t_span[i]) for i in range(2)] if count == 2 else []
    if [end.size for end in ends] != [1, 1]:
        raise ValueError(f"t_span is {t_span!r}. Give a pair (t0, t1), and output times as t_eval.")
    span = None
    if ends[0].known is not None and ends[1].known is not None:
        span = _checked_span(precision, float(ends[0].known[0]), float(ends[1].known[0]))
    outputs = NONE if t_eval is None else _read_list(adapter, "t_eval", t_eval)
    if outputs.size and outputs.known is not None:
        _check_order(precision, "t_eval", outputs.known, span)
    return Times(
        joined([ends[0], outputs, ends[1]]),
        span,
        outputs.size,
        (bool(ends[0].traced), bool(ends[1].traced)),
    )


def _checked_span(precision: Precision, t0: float, t1: float) -> tuple[float, float]:
    largest = float(np.finfo(precision.real).max)
    if not (abs(t0) <= largest and abs(t1) <= largest):
        raise ValueError(f"t_span is {(t0, t1)}. Give times that are finite in {precision.real}.")
    start, end = float(precision.real.type(t0)), float(precision.real.type(t1))
    if abs((end - start) - (t1 - t0)) > SPAN_ROUNDING * abs(t1 - t0):
        raise ValueError(
            f"t_span is {(t0, t1)}, which {precision.real}, the precision of y0, rounds to "
            f"{(start, end)}. Measure time from t0, or use float64."
        )
    return start, end


def _read_list(adapter: Adapter, name: str, value: Any) -> Numbers:
    numbers = read(adapter, name, value)
    if numbers.ndim != 1:
        raise ValueError(f"{name} has {numbers.ndim} dimensions. Give a list or a vector of times.")
    return numbers


def _check_order(
    precision: Precision, name: str, times: Any, span: tuple[float, float] | None
) -> None:
    if not np.isfinite(times).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite times.")
    if span is None:
        return
    low, high = sorted(span)
    rounded = times.astype(precision.real)
    if rounded.min() < low or rounded.max() > high:
        outside = float(times[(rounded < low) | (rounded > high)][0])
        raise ValueError(
            f"{name} holds {outside!r}, which is outside t_span {span}. "
            "Widen the span, or drop that time."
        )
    wrong = np.diff(rounded) * (span[1] - span[0]) < 0
    if wrong.any():
        i = int(wrong.argmax())
        raise ValueError(
            f"{name} is not sorted: {times[i + 1]} follows {times[i]}. "
            f"Sort it in the direction of t_span {span}."
        )


def read_grid(precision: Precision, grid: Any, span: tuple[float, float] | None) -> Numbers:
    numbers = _read_list(precision.adapter, "grid", grid)
    if not numbers.size:
        raise ValueError("grid is empty. Give the step times from t0 to t1, both included.")
    if numbers.known is not None:
        ends = tuple(numbers.known[[0, -1]].astype(precision.real).tolist())
        if span is not None and ends != span:
            raise ValueError(
                f"grid runs from {ends[0]!r} to {ends[1]!r}, but t_span is {span}. "
                "Give the step times from t0 to t1, both included."
            )
        _check_order(precision, "grid", numbers.known, span)
    return numbers


def read_known_times(precision: Precision, name: str, jumps: Any, merge: bool) -> Numbers:
    """With `merge`, a time that is listed twice counts once."""
    if jumps is None:
        return NONE
    if merge and isinstance(jumps, tuple | list):
        jumps = list({id(jump): jump for jump in jumps}.values())
    numbers = read(precision.adapter, name, jumps)
    if numbers.known is not None and np.isnan(numbers.known).any():
        raise ValueError(
            f"{name} holds NaN. Give real times, or infinity for one that never comes."
        )
    if merge and numbers.traced is None:
        return constant(*np.unique(numbers.known.astype(precision.real)))
    return numbers
