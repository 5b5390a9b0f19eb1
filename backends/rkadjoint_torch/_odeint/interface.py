"""The signatures and results of torchdiffeq's `odeint`, `odeint_adjoint` and `odeint_event`."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from rkadjoint.backend import untraced
from rkadjoint_torch import policy
from rkadjoint_torch._devices import on_the_host
from rkadjoint_torch._odeint.adjoint import SELECTIVE, AdjointSelection
from rkadjoint_torch._odeint.controller import warn_of_adjoint_callbacks
from rkadjoint_torch._odeint.events import leaves_behind, until_event
from rkadjoint_torch._odeint.fixed import on_a_grid
from rkadjoint_torch._odeint.problem import OdeintProblem


@untraced
def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Tensor,
    *,
    rtol: Any = 1e-7,
    atol: Any = 1e-9,
    method: str | None = None,
    options: dict[str, Any] | None = None,
    event_fn: Callable[..., Tensor] | None = None,
    error_control: str | None = None,
    engine: str | None = None,
) -> Any:
    """Solve `y' = func(t, y)`, with the discrete adjoint as its gradient.

    Args:
        func: A function or an `nn.Module`. Its `callback_step`, `callback_accept_step` and
            `callback_reject_step` are called with `(t0, y0, dt)`, if it has them.
        y0: The state at `t[0]`: a tensor, or a tuple of tensors.
        t: The times, increasing or decreasing.
        rtol: The relative tolerance: a number, a tensor that broadcasts to `y0`, or one of these
            for each part of a tuple. One below the precision of `y0` is raised to that.
        atol: The absolute tolerance, in the same forms.
        method: With adaptive steps, `"dopri5"` (the default), `"dopri8"` (here DOP853), `"tsit5"`,
            `"bosh3"`, `"fehlberg2"` or `"adaptive_heun"`, or for stiff problems `"rodas5p"` or
            `"auto"`. With fixed steps, `"euler"`, `"midpoint"`, `"heun2"`, `"heun3"` or `"rk4"`.
        options: As in torchdiffeq. For adaptive steps, `first_step`, `min_step`, `max_step`,
            `max_num_steps`, `step_t`, `jump_t`, `safety`, `ifactor`, `dfactor`, `norm` and
            `dtype`. For fixed ones, `step_size`, `grid_constructor`, `interp` and `perturb`.
        event_fn: The solve ends where a value of `event_fn(t, y)` first changes sign. `t` then
            holds the start and one more time, which gives only the direction.
        error_control: As for `rkadjoint.solve`.
        engine: As for `rkadjoint.solve`.

    Returns:
        The states at `t`, along a leading axis: a tensor, or a tuple of tensors. With `event_fn`,
        the time of the event, and the states at the start and there.
    """
    passed = {"error_control": error_control, "engine": engine}
    has_event = event_fn is not None
    problem = OdeintProblem(func, y0, t, rtol, atol, method, options, passed, has_event)
    return _solved(problem, event_fn)


@untraced
def odeint_adjoint(
    func: Callable[..., Any],
    y0: Any,
    t: Tensor,
    *,
    rtol: Any = 1e-7,
    atol: Any = 1e-9,
    method: str | None = None,
    options: dict[str, Any] | None = None,
    event_fn: Callable[..., Tensor] | None = None,
    adjoint_rtol: Any = None,
    adjoint_atol: Any = None,
    adjoint_method: str | None = None,
    adjoint_options: dict[str, Any] | None = None,
    adjoint_params: Iterable[Tensor] | None = None,
    error_control: str | None = None,
    engine: str | None = None,
) -> Any:
    """`odeint`, with the same gradient, in memory that does not grow with the steps.

    It keeps its first few steps whole and a few states after them, and repeats the steps between
    those in the backward pass. No ODE is solved there, so `adjoint_rtol`, `adjoint_atol`,
    `adjoint_method` and `adjoint_options` have nothing to do.

    Args:
        adjoint_params: The tensors that get a gradient through `func`, which is zero for one that
            it does not use. By default `func` must be an `nn.Module`, and they are its parameters.
    """
    warn_of_adjoint_callbacks(func)
    passed = {
        "error_control": error_control,
        "engine": engine,
        "checkpoints": policy.ADJOINT_CHECKPOINTS,
        "backend": SELECTIVE,
    }
    has_event = event_fn is not None
    problem = OdeintProblem(func, y0, t, rtol, atol, method, options, passed, has_event)
    others = [problem.t]
    if event_fn is not None:
        others += leaves_behind(problem, event_fn)
    selection = AdjointSelection(func, adjoint_params, others)
    return selection.run(lambda: _solved(problem, event_fn))


@untraced
def odeint_event(
    func: Callable[..., Any],
    y0: Any,
    t0: Tensor,
    *,
    event_fn: Callable[..., Tensor],
    reverse_time: bool = False,
    odeint_interface: Callable[..., Any] = odeint,
    **kwargs: Any,
) -> tuple[Tensor, Any]:
    """Solve from `t0` until a value of `event_fn(t, y)` changes sign.

    Args:
        reverse_time: Solve towards earlier times.
        odeint_interface: `odeint` or `odeint_adjoint`, which is given the other keywords.

    Returns:
        The time of the event, and the states at `t0` and there. Both are differentiable.
    """
    if _is_torchdiffeqs(odeint_interface):
        raise ValueError(
            "odeint_interface is torchdiffeq's, which would leave the time of the event without a "
            "gradient. Import it from rkadjoint_torch too."
        )
    start = t0 if isinstance(t0, Tensor) else on_the_host(t0)
    start = start.reshape(-1)
    direction = -1 if reverse_time else 1
    # Rounding must not swallow the direction.
    distance = start.detach().abs().clamp(min=1)
    t = torch.cat([start, start.detach() + direction * distance])
    time, states = odeint_interface(func, y0, t, event_fn=event_fn, **kwargs)
    return time, states


def _is_torchdiffeqs(function: Callable[..., Any]) -> bool:
    """Whether a function, or the one behind a `partial`, comes from torchdiffeq."""
    if isinstance(function, partial):
        function = function.func
    module = str(getattr(function, "__module__", None))
    return module.partition(".")[0] == "torchdiffeq"


def _solved(problem: OdeintProblem, event_fn: Callable[..., Tensor] | None) -> Any:
    """Solve a problem, and return what `odeint` does."""
    if event_fn is not None:
        return until_event(problem, event_fn)
    if len(problem.t) == 1:
        return problem.layout.map(lambda y: y[None].clone(), problem.y0)
    states = on_a_grid(problem) if problem.method.is_fixed else problem.states_at(problem.t)
    return problem.layout.cast(states)
