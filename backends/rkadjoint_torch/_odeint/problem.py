"""The arguments of one call, as those of `rka.solve`."""

from collections.abc import Callable, Mapping
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

import rkadjoint as rka
from rkadjoint_torch._odeint.controller import Failure, controller_for
from rkadjoint_torch._odeint.methods import find_method, read_options
from rkadjoint_torch._odeint.model import (
    Layout,
    Rate,
    State,
    counts_its_calls,
    is_mapped,
    values_of,
)
from rkadjoint_torch._transforms import is_traced, is_wrapped

UNLIMITED_STEPS = 2**30 - 1
HALF_PRECISION_SHARE = 1 / 8
"""Of its rounding: the least `rtol` for a slope in half precision, below which noise rules."""
TIME_ROUNDINGS = 16
"""Of the span: how far single precision may move a time before the solve is done in double."""
PADDED_SIZE, LEAST_PADDED = 1024, 16
"""Up to this size of the state, lists of times are lengthened to a power of two, of at least that.
Series of about one length then share their machine code."""

_CAUSES = {
    rka.Status.STEP_UNDERFLOW: "underflow in dt. The solution may blow up there, or func may be "
    "discontinuous (list such times in jump_t).",
    rka.Status.NON_FINITE: "non-finite values in state `y` or in its slope, however short the "
    "step. Check the domain of func and of event_fn, and whether the solution blows up.",
}


class Problem:
    """`passed` goes to `rka.solve` as it is."""

    def __init__(
        self,
        func: Callable[..., Any],
        y0: State,
        t: Any,
        tolerances: tuple[Any, Any],
        method: str | None,
        options: Mapping[str, Any] | None,
        passed: Mapping[str, Any],
        has_event: bool,
    ) -> None:
        if not callable(func):
            raise TypeError(f"func is {func!r}. Give a function func(t, y) that returns dy/dt.")
        self.layout = layout = Layout.of(y0)
        self.y0, self.rate, self.t = layout.cast(y0), Rate(func, layout), _read_times(t)
        self.method = find_method(method)
        self.options = read_options(self.method, options)
        self.real = torch.promote_types(layout.real, torch.float32)
        """The precision of the solve."""
        self._widest = torch.promote_types(self.real, self.options.get("dtype", torch.float64))
        self._widest = self.real if layout.device.type == "mps" else self._widest
        if self._blurs_times():
            self.widen()

        stops = self.t.detach()[: 0 if has_event else None]
        stops = stops if self.method.is_fixed else stops.to(self.real).to(self._widest)
        self.controller = controller_for(func, self.method, self.options, layout, stops)
        self.settings = {name: value for name, value in passed.items() if value is not None}
        # Trying a model out for the native engine takes calls, which sampling cannot spare.
        if counts_its_calls(func) or (self.method.is_fixed and not torch.is_grad_enabled()):
            self.settings.setdefault("engine", "framework")
        self.settings |= {"method": self.method.ours, "controller": self.controller}
        if self.method.is_fixed:
            self.settings |= {"check_finite": False}
        else:
            self.settings |= self._adaptive_settings(*tolerances)

    # Precision

    def widen(self) -> bool:
        """Solve in the precision that torchdiffeq keeps its times in, if that is a higher one."""
        narrow, self.real = self.real, self._widest
        return narrow != self.real

    def _blurs_times(self) -> bool:
        if self.t.dtype.itemsize <= self.real.itemsize or is_wrapped(self.t):
            return False
        t = self.t.detach()
        allowed = TIME_ROUNDINGS * torch.finfo(self.real).eps * (t[-1] - t[0]).abs()
        return bool((t.to(self.real) - t).abs().max() > allowed)

    # Adaptive steps

    def _adaptive_settings(self, rtol: Any, atol: Any) -> dict[str, Any]:
        options, rounding = self.options, torch.finfo(self.layout.real).eps
        rounding *= HALF_PRECISION_SHARE if self.layout.real.itemsize < 4 else 1
        return {
            "rtol": self._tolerance("rtol", rtol, rounding),
            "atol": self._tolerance("atol", atol, torch.finfo(self.real).tiny ** 0.5),
            "first_step": options.get("first_step"),
            "max_step": options.get("max_step"),
            "max_steps": UNLIMITED_STEPS,
            "jumps": _stops(options.get("step_t"), options.get("jump_t")),
        }

    def _tolerance(self, name: str, value: Any, least: float) -> Any:
        def raised(value: Any, shape: tuple[int, ...] = ()) -> Any:
            values = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().numpy()
            values = values * self.method.leniency
            values = np.where(values < 0, values, np.maximum(values, least))
            if values.ndim == 0:
                return float(values)
            return values.reshape(shape) if values.size == prod(shape) else values

        layout = self.layout
        if isinstance(value, float | int):
            return value if value < 0 else max(value * self.method.leniency, least)
        if layout.kind is None or getattr(value, "ndim", 1) == 0:
            return raised(value, layout.shapes[0])
        if len(value) != len(layout.shapes):
            raise ValueError(
                f"{name} has {len(value)} entries, but y0 has {len(layout.shapes)} parts. Give one "
                "number, or one entry for each part."
            )
        return layout.built(map(raised, value, layout.shapes))

    # Solving

    def solve(self, rate: Any, span: Any, y0: State, **more: Any) -> Any:
        """The states of the result are in the precision of the solve."""
        start = self.layout.cast(y0, self.real)
        try:
            return rka.solve(rate, span, start, **(self.settings | more))
        except Failure:
            raise
        except rka.SolverError as error:
            if not (error.status is rka.Status.STEP_UNDERFLOW and self.widen()):
                cause = _CAUSES.get(error.status)
                message = f"The solve stopped at t = {error.t:.8g}: {cause}" if cause else error
                raise Failure(str(message), error.status, error.t) from None
        return self.solve(rate, span, y0, **more)

    def states_at(self, times: Any, rate: Any = None, **more: Any) -> State:
        """From `y0` at the first of the `times`."""
        count, times, rate = len(times), self.padded(times), rate or self.rate
        span = times[0], times[-1]
        if count == 2:
            # With no outputs on the way, the backward pass has a stage less in each step.
            return self.after_y0(self.solve(rate, span, self.y0, **more).y_final)
        ys = self.solve(rate, span, self.y0, t_eval=times, **more).ys
        return ys if len(times) == count else self.layout.map(lambda rows: rows[:count], ys)

    def after_y0(self, y: State) -> State:
        return self.layout.map(lambda *ys: torch.stack(ys), self.y0, self.layout.cast(y))

    def padded(self, times: Any) -> Any:
        """In NumPy, which is quicker to check, unless they are differentiated."""
        if isinstance(times, Tensor) and not is_traced(times):
            times = values_of(times)
        if sum(self.layout.sizes) > PADDED_SIZE or self.settings.get("engine") == "framework":
            return times
        length = max(1 << (len(times) - 1).bit_length(), LEAST_PADDED)
        return times[np.minimum(np.arange(length), len(times) - 1)]


def _read_times(t: Any) -> Tensor:
    times = t if isinstance(t, Tensor) else torch.as_tensor(t, dtype=torch.float64)
    if times.ndim != 1 or not len(times):
        raise ValueError(f"t has shape {tuple(times.shape)}. Give a vector of one or more times.")
    if times.is_complex():
        times = times.real
    if not times.is_floating_point():
        times = times.double()
    times = times.float() if times.dtype.itemsize < 4 else times
    require_monotonic("t", times)
    return times


def require_monotonic(name: str, times: Tensor) -> None:
    if not is_mapped(times):
        values = values_of(times)
        gaps = np.diff(values)
        if not (np.isfinite(values).all() and ((gaps >= 0).all() or (gaps <= 0).all())):
            raise ValueError(f"{name} is {values}. Give finite times that increase or decrease.")


def _stops(step_t: Any, jump_t: Any) -> Any:
    """Both are `jumps` here. Only a jump that moves can move the solution."""
    if step_t is None:
        return jump_t
    steps = torch.as_tensor(step_t, dtype=torch.float64).detach().reshape(-1)
    if jump_t is None:
        return steps
    jumps = torch.as_tensor(jump_t, dtype=torch.float64, device=steps.device).reshape(-1)
    if torch.isin(steps, jumps.detach()).any():
        raise ValueError("step_t and jump_t have a time in common. List it in jump_t alone.")
    return torch.cat([steps, jumps])
