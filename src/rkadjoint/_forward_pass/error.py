"""The size of a step's error relative to the tolerance, and a first step to match it."""

from collections.abc import Callable, Sequence

from rkadjoint._contract.rows import Rows
from rkadjoint._forward_pass.controllers import Odeint, largest, rms
from rkadjoint._problem import Problem
from rkadjoint._runge_kutta.scheme import Estimator
from rkadjoint._typing import Array, Namespace, Scalar


def steering_part(problem: Problem, vector: Array) -> Array:
    return vector if problem.ode.primal is None else vector[..., : problem.steering.size]


def error_ratio(
    problem: Problem, h: Scalar, y: Array, y_next: Array, slopes: Rows, rtol: Scalar, atol: Array
) -> Array:
    """At most 1 for a step that keeps the tolerance."""
    xp, scheme = problem.loops.xp, problem.scheme
    size = xp.abs(steering_part(problem, y))
    like_boost = isinstance(problem.options.controller, Odeint)
    if like_boost:
        size = size + xp.abs(h * steering_part(problem, slopes.get(0)))
    else:
        size = xp.maximum(size, xp.abs(steering_part(problem, y_next)))
    scale = atol + rtol * size

    def norm(row: int) -> Array:
        ratios = steering_part(problem, slopes.combine(scheme.errors, row, h, None)) / scale
        return (largest if like_boost else rms)(xp, ratios)

    return worst_estimate(xp, scheme.estimators[:1] if like_boost else scheme.estimators, norm)


def worst_estimate(
    xp: Namespace, estimators: Sequence[Estimator], norm: Callable[[int], Array]
) -> Array:
    """The largest of the estimates, where `norm(row)` measures one row of the error weights."""
    worst = None
    for fine, coarse in estimators:
        estimate = norm(fine)
        if coarse is not None:
            estimate = estimate * (estimate / (xp.hypot(estimate, 0.1 * norm(coarse)) + 1e-30))
        worst = estimate if worst is None else xp.maximum(worst, estimate)
    return worst


def first_step(problem: Problem, slope: Array) -> Scalar:
    """The estimate of Hairer, Norsett and Wanner (II.4), kept short of the first stop."""
    loops, timeline, ode = problem.loops, problem.timeline, problem.steering
    xp, scalars = loops.xp, loops.scalars
    y, slope = steering_part(problem, problem.y0), steering_part(problem, slope)
    scale = problem.atol + problem.settings.rtol * xp.abs(y)
    size, rate = loops.scalar(rms(xp, y / scale)), loops.scalar(rms(xp, slope / scale))

    cautious = scalars.maximum(1e-6 * timeline.span, loops.tiny)
    informative = (size > 1e-5) & (rate * timeline.span > 1e-5) & scalars.isfinite(rate)
    trial = scalars.where(informative, 0.01 * size / scalars.maximum(rate, loops.tiny), cautious)
    room = timeline.next_stop(timeline.start) - timeline.start
    trial = scalars.maximum(scalars.minimum(trial, room / 2), loops.tiny)

    t = problem.on_device(timeline.time_after(timeline.start + scalars.minimum(trial, room)))
    y_trial = y + (timeline.direction * trial) * slope
    change = ode.rhs(t, y_trial, *problem.params[: ode.param_count]) - slope
    curvature = loops.scalar(rms(xp, change / scale)) / trial
    fastest = scalars.maximum(scalars.maximum(curvature, rate), 1e-30)
    estimate = (0.01 / fastest) ** (1 / (problem.scheme.error_order + 1))
    return scalars.where(estimate > 0, scalars.minimum(estimate, 100 * trial), trial)
