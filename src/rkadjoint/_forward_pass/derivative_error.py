"""Error control for derivatives.

A step's error estimate is a function of the state and the parameters, as its result is. Pulling
one cotangent back through both gives the derivative of the step and the error of that derivative.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.adapter import is_inexact
from rkadjoint._contract.operation import add
from rkadjoint._forward_pass.error import steering_part, worst_estimate
from rkadjoint._problem import Problem, replaced, selected
from rkadjoint._runge_kutta.scheme import scheme_of
from rkadjoint._runge_kutta.step import Stages, step_adjoint
from rkadjoint._typing import Array, Arrays, Scalar

CHECK_INTERVAL = 8
"""Trial steps between looks at the derivatives, while nothing suggests that they matter."""
AT_REST_TOLERANCE = 1e-6
"""The tightest that the default control holds the derivatives of components at rest to."""
MOVING_TOLERANCE = 1e-4
"""Likewise for the others, which it controls only while a parameter is dormant."""
DORMANT = 1e-6
"""The size up to which a parameter may leave no trace in the state's error."""


class Watch(NamedTuple):
    """What the default control remembers between trial steps."""

    wait: Scalar = 0
    binding: Scalar = False
    trusted_size: Scalar = inf


class DerivativeControl:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.always = problem.options.error_control == "sensitivity"
        self.dormant = not self.always and _has_dormant_parameter(problem)
        self._unseen = problem.loops.fuse(problem.kernel_key("unseen"), self._unseen_components)

    def error(
        self, times: Array, h: Scalar, stages: Stages, error: Scalar, watch: Watch
    ) -> tuple[Scalar, Watch]:
        """The larger of the state's `error` and that of the derivatives."""
        problem, loops, dormant = self.problem, self.problem.loops, self.dormant
        scalars, rtol, span = loops.scalars, problem.settings.rtol, problem.timeline.span
        if self.always:
            return scalars.maximum(error, _error(problem, times, h, stages, None, rtol)), watch

        def look(_: tuple[Scalar, Watch]) -> tuple[Scalar, Watch]:
            rough = scalars.where(watch.binding, 0.0, 1e-3)
            unseen, at_rest = self._unseen(h, stages, problem.y0, span, rtol, problem.atol, rough)
            at_rest = loops.flag(at_rest)
            floor = scalars.where(at_rest, AT_REST_TOLERANCE, MOVING_TOLERANCE)
            found = loops.rarely(
                at_rest | dormant,
                lambda _: _error(
                    problem, times, h, stages, unseen | dormant, scalars.maximum(rtol, floor)
                ),
                0.0 * error,
            )
            wait = scalars.where(found > scalars.where(at_rest, 0.0, 0.1), 0, CHECK_INTERVAL)
            trusted_size = scalars.where(dormant, 1.5 * abs(h), inf)
            return scalars.maximum(error, found), Watch(wait, found > error, trusted_size)

        # An error far below the tolerance is about to let the step grow as fast as it can.
        due = (watch.wait <= 0) | (error < 1e-3) | (abs(h) > watch.trusted_size)
        waited = Watch(watch.wait - 1, watch.binding, watch.trusted_size)
        return loops.rarely(due & (error <= 1), look, (error, waited))

    def _unseen_components(
        self,
        h: Scalar,
        stages: Stages,
        y0: Array,
        span: Scalar,
        rtol: Scalar,
        atol: Array,
        rough: Scalar,
    ) -> tuple[Array, Array]:
        """The components that move too little for their error to judge the step, and if any do."""
        problem, xp = self.problem, self.problem.loops.xp
        slopes = steering_part(problem, stages.slopes.stacked(xp))
        y = steering_part(problem, stages.states.get(0))
        size = xp.abs(y)
        little = 1e-4 * (1 + size)
        spread = xp.max(xp.abs(slopes - slopes[0, ...]), axis=0)
        straight = spread * span * (span / abs(h)) <= atol + rtol * size
        slow = xp.max(xp.abs(slopes), axis=0) * span <= little
        roughness = stages.slopes.combine(problem.scheme.errors, 0, 1.0, None)
        unresolved = xp.abs(steering_part(problem, roughness)) >= rough * spread
        unmoved = xp.abs(y - steering_part(problem, y0)) <= little
        unseen = straight | (slow & (unresolved | unmoved))
        return unseen, xp.any(unseen)


def _has_dormant_parameter(problem: Problem) -> Scalar:
    """Whether an array of parameters, or an entry of a vector of them, is about zero.

    A control starts so, and hides what it multiplies. Zeros in a matrix are taken as sparsity.
    """
    xp, found = problem.loops.xp, False
    for param in problem.params[: problem.steering.param_count]:
        if is_inexact(problem.adapter, param) and 0 not in param.shape:
            size = (xp.min if param.ndim < 2 else xp.max)(xp.abs(param))
            found = found | problem.loops.flag(size <= DORMANT)
    return found


def _error(
    problem: Problem, times: Array, h: Scalar, stages: Stages, among: Array | None, rtol: Scalar
) -> Scalar:
    """The error of the step's derivatives over their tolerance, for the components `among`."""
    loops, xp, scalars = problem.loops, problem.loops.xp, problem.loops.scalars
    atol = loops.scalar(loops.host.min(problem.host_atol))
    # A step's derivative by a parameter shrinks with the step; the sum over the steps does not.
    accumulation = scalars.maximum(1.0, 0.01 * problem.timeline.span / abs(h))
    ratios = loops.zeros((len(problem.scheme.errors.terms),), loops.real_dtype)
    for position, bar in enumerate(_pull_step_and_errors(problem, times, h, stages, among)):
        if bar is None or 0 in bar.shape:
            continue
        sizes = xp.abs(xp.reshape(bar, (bar.shape[0], -1)))
        sizes = xp.max(xp.where(xp.isfinite(sizes), sizes, xp.zeros_like(sizes)), axis=1)
        sizes = xp.astype(sizes, loops.real_dtype)
        scale = atol + rtol * sizes[0] * (accumulation if position else 1.0)
        ratios = xp.maximum(ratios, sizes[1:] / scale)
    error = loops.scalar(worst_estimate(xp, problem.scheme.estimators, lambda row: ratios[row]))
    # Better an unresolved derivative at a singularity than a failed solve.
    return scalars.where(abs(h) > 64 * problem.timeline.smallest_step(times[0]), error, 0.0 * error)


def _pull_step_and_errors(
    problem: Problem, times: Array, h: Scalar, stages: Stages, among: Array | None
) -> Arrays:
    """Cotangents of the state and each parameter: in lane 0 of the step, then of its errors."""
    loops, adapter, ode = problem.loops.compact(), problem.adapter, problem.steering
    xp, scheme = loops.xp, scheme_of(problem.options.tableau, True)
    params = problem.params[: ode.param_count]
    wanted = tuple(i for i, p in enumerate(params) if is_inexact(adapter, p))
    states = steering_part(problem, stages.states.stacked(xp))
    stage_times = problem.on_device(times)

    def pull_at(m: Scalar, slope_bar: Array, param_bars: Arrays) -> tuple[Array, Arrays]:
        _, pullback = adapter.vjp(
            lambda y, *chosen: ode.rhs(stage_times[m], y, *replaced(params, wanted, chosen)),
            states[m, ...],
            *selected(params, wanted),
        )
        state_bar, *bars = adapter.map_lanes(pullback, slope_bar)
        state_bar = xp.zeros_like(slope_bar) if state_bar is None else state_bar
        return state_bar, tuple(map(add, param_bars, bars))

    seed = loops.to_device(irregular(ode.size), loops.dtype)
    if among is not None:
        seed = xp.where(among, seed, xp.zeros_like(seed))
    lanes = 1 + len(scheme.errors.terms)
    of_step = loops.to_device(np.eye(lanes, 1), loops.dtype)
    of_errors = np.pad(scheme.errors.matrix, ((1, 0), (0, 0))).T[:, :, None]
    direct = h * loops.to_device(of_errors, loops.dtype) * seed
    zeros = tuple(loops.zeros((lanes, *p.shape), p.dtype) for p in selected(params, wanted))
    y_bar, _, param_bars = step_adjoint(loops, scheme, pull_at, h, of_step * seed, direct, zeros)
    return y_bar, *param_bars


def irregular(size: int) -> Array:
    """Numbers of size 1/2 to 1 and either sign, with no pattern that a model could cancel."""
    spread = np.sin(np.arange(1.0, size + 1) ** 2)
    return (np.sign(spread) + spread) / 2
