"""Telling why an integration failed, and what to do about it."""

from rkadjoint._forward_pass.derivative_error import irregular
from rkadjoint._forward_pass.error import steering_part
from rkadjoint._problem import Options, Problem
from rkadjoint._results import SolverError, Status
from rkadjoint._typing import Array, Scalar

POWER_ITERATIONS = 10


def looks_stiff(problem: Problem, s: Scalar, y: Array, size: Scalar) -> Scalar:
    """Whether steps of this `size` are near the method's stability limit at `y`."""
    loops, ode = problem.loops.compact(), problem.steering
    norm = loops.xp.linalg.vector_norm
    t, y = problem.on_device(problem.timeline.time_after(s)), steering_part(problem, y)
    params = problem.params[: ode.param_count]
    slope = ode.rhs(t, y, *params)
    nudge = loops.eps**0.5 * (norm(y) + loops.eps**0.5)

    def times_jacobian(_: Scalar, vector: Array) -> Array:
        return (ode.rhs(t, y + nudge * (vector / norm(vector)), *params) - slope) / nudge

    vector = loops.to_device(irregular(ode.size), loops.dtype)
    vector = loops.each_stage(range(POWER_ITERATIONS), times_jacobian, vector)
    return size * loops.scalar(norm(vector)) > 0.5 * problem.scheme.stability_limit


def failure(
    status: Status, t: float, t1: float | None, options: Options, single: bool
) -> SolverError:
    if status is Status.TOO_MANY_STEPS:
        cause = (
            f"it took max_steps={options.max_steps} steps. Raise max_steps, loosen rtol and atol, "
            "allow a longer max_step, or list the discontinuities of f in jumps."
        )
    elif status is Status.STIFF:
        cause = (
            f"it took max_steps={options.max_steps} steps, and the problem looks stiff: stability "
            "limits the steps, not accuracy. Use an implicit solver, such as SciPy's Radau, "
            "remove the fast time scale from the model, or raise max_steps."
        )
    elif status is Status.STEP_UNDERFLOW:
        precision = "float32" if single else "float64"
        cause = (
            f"the step size underflowed: the tolerance needs steps too small for {precision} to "
            "tell the times apart. The solution may blow up there, or f may be discontinuous "
            "(list such times in jumps). If t is merely large, measure time from t0"
            f"{' or use float64' if single else ''}."
        )
    elif status is Status.INVALID_INPUT:
        cause = "its y0 is not finite, or its times are not finite, in order and within t_span."
    elif options.stepping == "adaptive":
        cause = (
            "the state or f is non-finite (NaN or infinite) however short the step. Check the "
            "domain of f and the parameters, and whether the solution blows up."
        )
    else:
        cause = (
            "the state became non-finite (NaN or infinite). The fixed steps may be unstable: "
            "make them smaller or use adaptive steps, and check the domain of f."
        )
    goal = "t1" if t1 is None else f"t1 = {t1:.8g}"
    message = f"The integration stopped at t = {t:.8g}, short of {goal}: {cause}"
    return SolverError(f"{message} With throw=False you get a status and NaN instead.", status, t)
