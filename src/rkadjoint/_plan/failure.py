"""Why an integration failed, and what to do about it."""

from math import isinf

from rkadjoint._plan.arguments.call import Outline
from rkadjoint._results import SolverError, Status


def failure(outline: Outline, status: Status, t: float, t1: float | None) -> SolverError:
    """The error for a solve that stopped at time `t` with `status`, on its way to `t1`."""
    goal = "t1" if t1 is None else f"t1 = {t1:.8g}"
    cause = _cause(outline, status)
    if t1 is not None and isinf(t1) and status in (Status.TOO_MANY_STEPS, Status.STIFF):
        cause = f"no terminal event had fired, and {cause}"
    message = (
        f"The integration stopped at t = {t:.8g}, short of {goal}: {cause} "
        "With throw=False you get a status and NaN instead."
    )
    return SolverError(message, status, t)


def _cause(outline: Outline, status: Status) -> str:
    """What the status means, and the remedies."""
    options = outline.options
    if status is Status.TIME_LIMIT:
        return (
            f"it ran for time_limit={options.time_limit} seconds. Raise time_limit or loosen rtol "
            "and atol. If the problem is stiff, give method='auto'."
        )
    if status is Status.TOO_MANY_STEPS:
        return (
            f"it took max_steps={options.max_steps} steps. Raise max_steps, loosen rtol and atol, "
            "allow a longer max_step, or list the discontinuities of f in jumps. If the state "
            "slides along a switch there, as in y' = -sign(y), it needs the native engine."
        )
    if status is Status.SLIDING:
        return (
            "the state slides along several switches at once, or chatters between them without "
            "end. Sliding is followed along one switch at a time, and not in a DAE. Smooth the "
            "others, as tanh(v / 1e-6) does sign(v), and give method='auto'."
        )
    if status is Status.STIFF:
        return (
            f"it took max_steps={options.max_steps} steps, and the problem looks stiff: stability "
            "limits the steps, not accuracy. Give method='rodas5p', or method='auto', which "
            "changes to it where the problem is stiff."
        )
    if status is Status.STEP_UNDERFLOW:
        more_precision = "" if outline.real == "float64" else " or use float64"
        return (
            f"the step size underflowed: the tolerance needs steps too small for {outline.real} to "
            "tell the times apart. The solution may blow up there, or f may be discontinuous "
            "(list such times in jumps). If t is merely large, measure time from t0"
            f"{more_precision}."
        )
    if status is Status.TOO_MANY_EVENTS:
        return (
            f"an event fired more than max_events={outline.max_events} times, or its firings piled "
            "up at that time, as the bounces of a ball do when it comes to rest. Raise max_events, "
            "or give the model a mode in which it rests or slides."
        )
    if status is Status.INCONSISTENT:
        return (
            "no consistent state was found there. Either the algebraic equations have no solution "
            "near the given values: start their components nearer to one. Or they do not determine "
            "those components, as when the index is higher than 1: differentiate the constraints."
        )
    if status is Status.INVALID_INPUT:
        return "its y0 is not finite, or its times are not finite, in order and within t_span."
    if options.stepping == "adaptive":
        return (
            "the state or f is non-finite (NaN or infinite) however short the step. Check the "
            "domain of f and of any event, the parameters, and whether the solution blows up."
        )
    return (
        "the state became non-finite (NaN or infinite). The fixed steps may be unstable: "
        "make them smaller or use adaptive steps, and check the domain of f."
    )
