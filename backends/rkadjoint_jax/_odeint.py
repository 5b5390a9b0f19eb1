"""The call signature and result layout of `jax.experimental.ode.odeint`."""

import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp

import rkadjoint as rka

DEFAULT_MAX_STEPS = 100_000
"""The steps that are allowed in place of an infinite `mxstep`."""


def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    *args: Any,
    rtol: float = 1.4e-8,
    atol: float = 1.4e-8,
    mxstep: float = math.inf,
    hmax: float = math.inf,
    error_control: Literal["state", "sensitivity"] | None = None,
    engine: Literal["auto", "native", "framework"] | None = None,
) -> Any:
    """Solve `y' = func(y, t, *args)` by Dormand-Prince, with the discrete adjoint as its gradient.

    Args:
        func: Note that the state comes first.
        y0: The state at `t[0]`, an array or a pytree.
        t: The times.
        *args: Parameters of `func`.
        rtol: The relative tolerance. One below the precision of `y0` is raised to that.
        atol: The absolute tolerance.
        mxstep: The most steps for each time in `t`; by default, 100,000 in all.
        hmax: The longest step.
        error_control: As for `rkadjoint.solve`.
        engine: As for `rkadjoint.solve`.

    Returns:
        A pytree like `y0`, whose leaves have a leading axis for `t`.
    """
    y0 = jax.tree.map(jnp.asarray, y0)
    if isinstance(t, list | tuple):
        t = jnp.asarray(t)
    if isinstance(rtol, float):
        dtype = jnp.result_type(float, *jax.tree.leaves(y0))
        rtol = max(rtol, float(jnp.finfo(dtype).eps))
    chosen: dict[str, Any] = {} if engine is None else {"engine": engine}
    return rka.solve(
        lambda time, y, arguments: func(y, time, *arguments),
        (t[0], t[-1]),
        y0,
        args,
        t_eval=t,
        rtol=rtol,
        atol=atol,
        max_step=hmax,
        max_steps=DEFAULT_MAX_STEPS if mxstep == math.inf else int(mxstep) * len(t),
        error_control=error_control,
        backend="jax",
        **chosen,
    ).ys
