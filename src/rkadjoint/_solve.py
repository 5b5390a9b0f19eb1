"""The function `solve`, and the description of its options."""

from collections.abc import Callable
from typing import Any, Unpack

from rkadjoint._plan.arguments.options import SolveOptions, refuse_unknown
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.equation import Equation
from rkadjoint._plan.plan import Plan
from rkadjoint._plan.planner import PLANS, GivenCall, first_call
from rkadjoint._plan.signature import sign
from rkadjoint._plan.solution import solution
from rkadjoint._results import Solution
from rkadjoint._untraced import untraced


@untraced
def solve(
    f: Callable[..., Any], t_span: Any, y0: Any, params: Any = None, **options: Unpack[SolveOptions]
) -> Solution:
    """Solve `y' = f(t, y, params)` by a Runge-Kutta method.

    This is an ordinary differentiable function of the framework that its arrays belong to. Its
    gradient is the discrete adjoint: the exact derivative of the accepted steps, their sizes held
    fixed.

    Args:
        f: `f(t, y, params)`, or `f(t, y)` where there are no parameters. It returns `dy/dt`, laid
            out like `y0`.
        t_span: `(t0, t1)`, in either order. With a terminal event, `t1` may be infinite.
        y0: The initial state: an array of any shape, or a tuple or dict of arrays. Its precision,
            single or double, is that of the whole solve.
        params: An array, or nested tuples, lists and dicts. Leaves that are not floating-point
            reach `f` unchanged and have no derivative.

    Keyword Args:
        method (str | Tableau): `"euler"`, `"midpoint"`, `"heun"` or `"rk4"`, which need `dt` or
            `grid`; `"bs3"` (`"RK23"`), `"cash_karp"`, `"dopri5"` (`"RK45"`, the default),
            `"tsit5"`, `"vern7"`, `"fehlberg78"`, `"dop853"` or `"vern9"`; or a `Tableau`. For a
            stiff problem, `"rodas5p"`; or `"auto"`, which changes between that and `"dopri5"` as
            it pays.
        mass (array): A constant matrix `M` for the flattened state, or its diagonal, to solve
            `M y' = f` by the stiff method. If it is singular, this is a DAE, of index 1.
        rtol (float | array): The relative tolerance: by default 1e-6, or 1e-4 in single precision.
        atol (float | array): The absolute tolerance, perhaps for each component: by default 1e-9,
            or 1e-6 in single precision.
        dt (float): Take fixed steps of this size. The last may be shorter.
        grid (array): Take exactly these steps, such as an earlier `sol.grid`.
        first_step (float): The first adaptive step; by default, estimated.
        max_step (float): The longest adaptive step.
        max_steps (int): The most steps to try: by default 10,000 adaptive ones, or 40,000 for a
            stiff problem, beside those that `t_eval` and `jumps` force; or as many fixed ones as
            it takes. Doses and located switches add to it, as the manual's page on events says.
        controller (str | object): `"pi"` (the default); `"odeint"`, the rule of Boost.odeint; or
            an object whose `step_factor(xp, error, previous_error, order, error_order)` gives
            the ratio of the next step to this one. A step passes if `error <= 1`, and `xp` has
            `minimum`, `maximum` and `where`. The manual lists its optional members.
        error_control (str): `"state"`, or `"sensitivity"` for steps that resolve the derivatives
            too. By default the derivatives are controlled only where they are being taken and
            the state's error hides what they need, and a warning says if they are far off.
            `"global"` repeats the work until the results and their derivatives meet the
            tolerances themselves, and warns if they cannot.
        estimate_error (bool): Repeat the work with tighter tolerances, to fill `errors` with
            estimates of the global error.
        nonnegative (bool | array): True, or a mask like `y0`: these components stay at or above
            zero.
        time_limit (float): The seconds after which the solve, or a member of a batch, ends with
            `Status.TIME_LIMIT`. The time to compile does not count.
        t_eval (array): Output times within `t_span`, in any order. In a batch they may be a list
            of vectors of different lengths, for which the results are padded with NaN.
        jumps (array | callable): The times at which `f` is discontinuous, or a function of
            `params` that gives them.
        events (Event | Scheduled | callable | list): What happens on the way. A plain function
            with SciPy's attributes `terminal` and `direction` is an event too.
        max_events (int): How often each `Event` may fire: by default 2,000 times, or fewer for a
            state of over 2,000 numbers.
        dense_output (bool): Let `sol.at` give the solution at any time.
        checkpoints (str | int | Disk): What the forward pass keeps for the reverse one:
            `"stages"`, `"steps"`, a number of states, a `Disk`, or `"auto"` (the default).
        args (tuple): As in SciPy, in place of `params`: `f` is called as `f(t, y, *args)`.
        batch (tuple): Which of `"y0"`, `"params"`, `"t_span"` and `"t_eval"` have a leading axis
            of members. A dotted path such as `"params.k"` names a part of `params`, and the members
            share what has no axes. Each member takes its own steps and has its own status, and the
            results gain that axis.
        engine (str): Who runs and differentiates `f`. `"native"` records it and compiles it to
            machine code, or raises with the reason; `"framework"` leaves it to the backend;
            `"auto"`, the default, is native where `f` can be recorded and that pays.
        compile (bool): Use the framework's compiler: by default on JAX, not on PyTorch. False
            also means `engine="framework"`.
        backend (str | Adapter): `"autograd"`, `"jax"`, `"torch"`, a plug-in's name or an adapter.
            NumPy inputs are converted. By default, the framework of the arrays.
        throw (bool): Raise `SolverError` on failure (the default), or else set `status` and give
            NaN for what was not reached. Under `jit` and `vmap` nothing can raise.
        check_finite (bool): With False, `y0` and fixed steps may hold NaN or infinity, which are
            returned as they come.
        progress (bool): Show a progress bar for each pass.

    Raises:
        ValueError: An argument has a bad value.
        TypeError: An argument has the wrong type, or an option is unknown.
        SolverError: The integration failed.
    """
    signature, leaves = sign(f, t_span, y0, params, options, ())
    kept = PLANS.get(signature)
    if kept is not None:
        found = kept.run(t_span, leaves)
        if found is not None:
            return found
    refuse_unknown(options, ())
    given = GivenCall(f, t_span, y0, params, options, signature, leaves)
    return first_call(given, _plan_solve, solution)


def _plan_solve(captures: Captures) -> Plan:
    """Capture the functions of a call of `solve`, and make its plan."""
    return Plan.of(captures, Equation(captures))
