"""The size of a step's error relative to the tolerance, and a first step to match it."""

from rkadjoint._forward.ivp import Ivp
from rkadjoint._methods.method import Method, Step
from rkadjoint._problem.controllers import NOT_ZERO, Odeint, largest, norm_of
from rkadjoint._problem.equation import Field
from rkadjoint._problem.options import Tolerance
from rkadjoint._typing import Array, Scalar

FIRST_SHARE = 0.01
"""The share of the state by which a trial may move it, and of the tolerance that the first step's
error may take."""
LEAST_INFORMATIVE = 1e-5
"""The size in tolerances below which a state, or its change, says nothing of the time scale."""
CAUTIOUS_TRIAL = 1e-6
"""The share of the span that the trial takes in that case."""
MOST_TRIALS = 100
"""The first step is at most this many trials long."""


def leading(vector: Array, size: int) -> Array:
    """The first `size` components along the last axis."""
    return vector if vector.shape[-1] == size else vector[..., :size]


def error_ratio(
    method: Method,
    controller: object,
    tolerance: Tolerance,
    controlled: int,
    h: Scalar,
    y: Array,
    taken: Step,
) -> Array:
    """The error of the step from `y` over the tolerance, in the first `controlled` components."""
    xp = method.loops.xp
    like_boost = isinstance(controller, Odeint)
    size = xp.abs(leading(y, controlled))
    if like_boost:
        size = size + xp.abs(h * leading(method.first_slope(taken), controlled))
    else:
        size = xp.maximum(size, xp.abs(leading(taken.y_next, controlled)))
    scale = tolerance.at(size)
    norm = largest if like_boost else norm_of(controller)

    def scaled_norm(estimate: Array) -> Array:
        return norm(xp, leading(estimate, controlled) / scale)

    return method.error(h, taken, scaled_norm, as_published=like_boost)


def first_step(ivp: Ivp, f: Field, y: Array, slope: Array) -> Scalar:
    """The size of the first step, as Hairer, Norsett and Wanner (II.4) choose it.

    A trial by Euler's method from `y`, which stays short of the first stop, shows how quickly the
    `slope` changes.
    """
    loops = ivp.loops
    scalars = loops.scalars
    timeline = ivp.timeline
    controlled = ivp.ode.controlled
    scale = ivp.tolerance.at(loops.xp.abs(leading(y, controlled)))
    norm = norm_of(ivp.options.controller)

    def in_tolerances(vector: Array) -> Scalar:
        return loops.scalar(norm(loops.xp, leading(vector, controlled) / scale))

    size = in_tolerances(y)
    rate = in_tolerances(slope)
    is_informative = (size > LEAST_INFORMATIVE) & (rate * timeline.span > LEAST_INFORMATIVE)
    trial = scalars.where(
        is_informative & scalars.isfinite(rate),
        FIRST_SHARE * size / scalars.maximum(rate, loops.tiny),
        CAUTIOUS_TRIAL * timeline.span,
    )
    room = timeline.next_stop(timeline.start) - timeline.start
    trial = scalars.maximum(scalars.minimum(trial, room / 2), loops.tiny)

    t = timeline.on_device(timeline.time_after(timeline.start + scalars.minimum(trial, room)))
    curvature = in_tolerances(f(t, y + (timeline.direction * trial) * slope) - slope) / trial
    fastest = scalars.maximum(scalars.maximum(curvature, rate), NOT_ZERO)
    estimate = (FIRST_SHARE / fastest) ** (1 / (ivp.method.error_order + 1))
    return scalars.where(estimate > 0, scalars.minimum(estimate, MOST_TRIALS * trial), trial)
