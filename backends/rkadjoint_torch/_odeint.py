"""The call signature and result layout of torchdiffeq's `odeint`."""

from collections.abc import Callable
from typing import Any

import torch

import rkadjoint as rka

_FIXED_STEP_METHODS: dict[str, Any] = {
    "euler": "euler",
    "midpoint": "midpoint",
    "heun2": "heun",
    "heun3": rka.Tableau([[1 / 3], [0, 2 / 3]], [1 / 4, 0, 3 / 4], name="heun3"),
    # What torchdiffeq calls rk4 is Kutta's 3/8 rule.
    "rk4": rka.Tableau(
        [[1 / 3], [-1 / 3, 1], [1, -1, 1]], [1 / 8, 3 / 8, 3 / 8, 1 / 8], name="3/8"
    ),
}
_ADAPTIVE_METHODS: dict[str, Any] = {
    "dopri5": "dopri5",
    "dopri8": "dop853",
    "bosh3": "bs3",
    "adaptive_heun": rka.Tableau([[1]], [1 / 2, 1 / 2], b_embedded=[1, 0], name="adaptive_heun"),
}
_FIXED_STEP_OPTIONS = {"step_size": "dt"}
_ADAPTIVE_OPTIONS = {
    "first_step": "first_step",
    "max_step": "max_step",
    "max_num_steps": "max_steps",
    "jump_t": "jumps",
}


def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: torch.Tensor,
    *,
    rtol: Any = 1e-7,
    atol: Any = 1e-9,
    method: str | None = None,
    options: dict[str, Any] | None = None,
    event_fn: None = None,
) -> Any:
    """Solve `y' = func(t, y)`, with the discrete adjoint as its gradient.

    Args:
        func: A function or an `nn.Module`.
        y0: The state at `t[0]`: a tensor, or a tuple of tensors.
        t: The times, increasing or decreasing.
        rtol: The relative tolerance. One below the precision of `y0` is raised to that, and of
            several the least is taken.
        atol: The absolute tolerance.
        method: `"dopri5"` (the default), `"dopri8"` (here DOP853), `"bosh3"`, `"adaptive_heun"`;
            or `"euler"`, `"midpoint"`, `"heun2"`, `"heun3"` or `"rk4"`, which step from each
            time to the next.
        options: `step_size` for a fixed-step method; `first_step`, `max_step`, `max_num_steps`
            and `jump_t` for an adaptive one.
        event_fn: Not supported.

    Returns:
        The states at `t`, along a leading axis: a tensor, or a tuple of tensors.
    """
    if event_fn is not None:
        raise ValueError(
            "event_fn is given, but rkadjoint has no events. Use torchdiffeq for those."
        )
    method, methods = method or "dopri5", _ADAPTIVE_METHODS | _FIXED_STEP_METHODS
    if method not in methods:
        raise ValueError(
            f"method is {method!r}, which rkadjoint lacks. Give one of {', '.join(methods)}."
        )
    adaptive = method in _ADAPTIVE_METHODS
    names = _ADAPTIVE_OPTIONS if adaptive else _FIXED_STEP_OPTIONS
    given = {name: value for name, value in (options or {}).items() if value is not None}
    if unknown := given.keys() - names.keys():
        raise ValueError(
            f"options holds {', '.join(sorted(unknown))}, which rkadjoint lacks for {method!r}. "
            f"Give only {', '.join(names)}."
        )
    settings = {names[name]: value for name, value in given.items()}
    if adaptive:
        settings.setdefault("max_steps", 2**31 - 1)
    elif not settings:
        settings["grid"] = t.detach()
    if isinstance(rtol, tuple | list):
        rtol = min(map(float, rtol))
    if isinstance(rtol, float | int) and rtol >= 0:
        parts = y0 if isinstance(y0, tuple) else (y0,)
        rtol = max(rtol, min(torch.finfo(part.dtype).eps for part in parts))
    span = t[0], t[-1]
    return rka.solve(
        func, span, y0, t_eval=t, method=methods[method], rtol=rtol, atol=atol, **settings
    ).ys
