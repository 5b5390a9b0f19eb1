"""The size of a step's error relative to the tolerance, and a first step to match it."""

from typing import Any

from rkadjoint._methods.method import Method, Step
from rkadjoint._problem.controllers import NOT_ZERO, Odeint, largest, norm_of
from rkadjoint._problem.equation import Field
from rkadjoint._problem.options import Tolerance
from rkadjoint._problem.timeline import Timeline
from rkadjoint._typing import Array, Scalar

# The first step, as Hairer, Norsett and Wanner (II.4) choose it.
FIRST_SHARE = 0.01
"""Of the state, by which a trial may move it; and of the tolerance, for the first step's error."""
LEAST_INFORMATIVE = 1e-5
"""In tolerances. A smaller state, or change of it, says nothing of the time scale."""
CAUTIOUS_TRIAL = 1e-6
"""Of the span: the trial in that case."""
MOST_TRIALS = 100
"""The first step is at most this many trials long."""


def leading(vector: Array, size: int) -> Array:
    return vector if vector.shape[-1] == size else vector[..., :size]


def error_ratio(
    method: Method,
    controller: Any,
    tolerance: Tolerance,
    controlled: int,
    h: Scalar,
    y: Array,
    taken: Step,
) -> Array:
    """At most 1 for a step that keeps the tolerance in the first `controlled` components."""
    xp, like_boost = method.loops.xp, isinstance(controller, Odeint)
    size = xp.abs(leading(y, controlled))
    if like_boost:
        size = size + xp.abs(h * leading(method.first_slope(taken), controlled))
    else:
        size = xp.maximum(size, xp.abs(leading(taken.y_next, controlled)))
    scale, norm = tolerance.at(size), largest if like_boost else norm_of(controller)
    return method.error(h, taken, lambda e: norm(xp, leading(e, controlled) / scale), like_boost)


def first_step(
    method: Method,
    f: Field,
    timeline: Timeline,
    controller: Any,
    tolerance: Tolerance,
    controlled: int,
    y: Array,
    slope: Array,
) -> Scalar:
    """It is kept short of the first stop."""
    loops, scalars = method.loops, method.loops.scalars
    scale = tolerance.at(loops.xp.abs(leading(y, controlled)))

    def norm(vector: Array) -> Scalar:
        return loops.scalar(norm_of(controller)(loops.xp, leading(vector, controlled) / scale))

    size, rate = norm(y), norm(slope)
    informative = (size > LEAST_INFORMATIVE) & (rate * timeline.span > LEAST_INFORMATIVE)
    trial = scalars.where(
        informative & scalars.isfinite(rate),
        FIRST_SHARE * size / scalars.maximum(rate, loops.tiny),
        CAUTIOUS_TRIAL * timeline.span,
    )
    room = timeline.next_stop(timeline.start) - timeline.start
    trial = scalars.maximum(scalars.minimum(trial, room / 2), loops.tiny)

    t = timeline.on_device(timeline.time_after(timeline.start + scalars.minimum(trial, room)))
    curvature = norm(f(t, y + (timeline.direction * trial) * slope) - slope) / trial
    fastest = scalars.maximum(scalars.maximum(curvature, rate), NOT_ZERO)
    estimate = (FIRST_SHARE / fastest) ** (1 / (method.error_order + 1))
    return scalars.where(estimate > 0, scalars.minimum(estimate, MOST_TRIALS * trial), trial)
