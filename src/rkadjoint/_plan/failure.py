"""Why an integration failed, and what to do about it."""

from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._results import SolverError, Status


def failure(call: CheckedCall, status: Status, t: float) -> SolverError:
    options, single = call.options, call.precision.real.itemsize == 4
    t1 = call.times.span[1] if call.times.span and not call.maps("t_span") else None
    if status is Status.TOO_MANY_STEPS:
        cause = (
            f"it took max_steps={options.max_steps} steps. Raise max_steps, loosen rtol and atol, "
            "allow a longer max_step, or list the discontinuities of f in jumps. If the state "
            "slides along a switch there, as in y' = -sign(y), give the model a mode for sliding."
        )
    elif status is Status.STIFF:
        cause = (
            f"it took max_steps={options.max_steps} steps, and the problem looks stiff: stability "
            "limits the steps, not accuracy. Give method='rodas5p', or method='auto', which "
            "changes to it where the problem is stiff."
        )
    elif status is Status.STEP_UNDERFLOW:
        precision = "float32" if single else "float64"
        cause = (
            f"the step size underflowed: the tolerance needs steps too small for {precision} to "
            "tell the times apart. The solution may blow up there, or f may be discontinuous "
            "(list such times in jumps). If t is merely large, measure time from t0"
            f"{' or use float64' if single else ''}."
        )
    elif status is Status.TOO_MANY_EVENTS:
        cause = (
            f"an event fired more than max_events={call.max_events} times, or its firings piled up "
            "at that time, as the bounces of a ball do when it comes to rest. Raise max_events, or "
            "give the model a mode in which it rests or slides."
        )
    elif status is Status.INCONSISTENT:
        cause = (
            "no consistent state was found there. Either the algebraic equations have no solution "
            "near the given values: start their components nearer to one. Or they do not determine "
            "those components, as when the index is higher than 1: differentiate the constraints."
        )
    elif status is Status.INVALID_INPUT:
        cause = "its y0 is not finite, or its times are not finite, in order and within t_span."
    elif options.stepping == "adaptive":
        cause = (
            "the state or f is non-finite (NaN or infinite) however short the step. Check the "
            "domain of f and of any event, the parameters, and whether the solution blows up."
        )
    else:
        cause = (
            "the state became non-finite (NaN or infinite). The fixed steps may be unstable: "
            "make them smaller or use adaptive steps, and check the domain of f."
        )
    goal = "t1" if t1 is None else f"t1 = {t1:.8g}"
    message = f"The integration stopped at t = {t:.8g}, short of {goal}: {cause}"
    return SolverError(f"{message} With throw=False you get a status and NaN instead.", status, t)
