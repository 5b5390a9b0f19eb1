"""The arguments of one call, as those of `rka.solve`."""

from collections.abc import Callable, Mapping
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

import rkadjoint as rka
from rkadjoint_torch import _devices, policy
from rkadjoint_torch._odeint.controller import OdeintFailure, controller_for
from rkadjoint_torch._odeint.methods import find_method, read_options
from rkadjoint_torch._odeint.state import PartsLayout, Rate, TensorState, counts_its_calls
from rkadjoint_torch._odeint.times import as_jumps, read_times, values_of
from rkadjoint_torch._transforms import is_traced, is_wrapped

_UNLIMITED_STEPS = 2**30 - 1
"""The `max_steps` that stands for torchdiffeq's lack of a limit. Twice it fits in 32 bits."""

_CAUSES = {
    rka.Status.STEP_UNDERFLOW: "underflow in dt. The solution may blow up there, or func may be "
    "discontinuous (list such times in jump_t).",
    rka.Status.NON_FINITE: "non-finite values in state `y` or in its slope, however short the "
    "step. Check the domain of func and of event_fn, and whether the solution blows up.",
}
"""The causes of a failure, in the words that torchdiffeq's users look for."""


class OdeintProblem:
    """One call of `odeint`, checked. The arguments not listed here are that function's.

    Args:
        passed: Options that go to `rka.solve` as they are, unless they are None.
        has_event: Whether the call has an `event_fn`, so that `t` gives no output times.

    Attributes:
        real: The precision of the solve, which `widen` may raise.
        settings: The options for `rka.solve`.
    """

    def __init__(
        self,
        func: Callable[..., Any],
        y0: TensorState,
        t: Any,
        rtol: Any,
        atol: Any,
        method: str | None,
        options: Mapping[str, Any] | None,
        passed: Mapping[str, Any],
        has_event: bool,
    ) -> None:
        if not callable(func):
            raise TypeError(f"func is {func!r}. Give a function func(t, y) that returns dy/dt.")
        self.layout = PartsLayout.of(y0)
        self.y0 = self.layout.cast(y0)
        self.rate = Rate(func, self.layout)
        self.t = read_times(t)
        self.method = find_method(method)
        self.options = read_options(self.method, options)

        self.real = torch.promote_types(self.layout.real, torch.float32)
        of_times = torch.promote_types(self.real, self.options.get("dtype", torch.float64))
        self._widest = _devices.fitting_dtype(of_times, self.layout.device, self.real)
        if self._blurs_times():
            self.widen()

        outputs = self.t.detach()[:0] if has_event else self.t.detach()
        if not self.method.is_fixed:
            outputs = outputs.to(self.real).to(self._widest)
        self.controller = controller_for(func, self.method, self.options, self.layout, outputs)

        self.settings = {name: value for name, value in passed.items() if value is not None}
        # Machine code would not keep a count. And trying a model out for it takes calls, which
        # sampling with a few fixed steps cannot spare.
        if counts_its_calls(func) or (self.method.is_fixed and not torch.is_grad_enabled()):
            self.settings.setdefault("engine", "framework")
        self.settings["method"] = self.method.ours
        self.settings["controller"] = self.controller
        if self.method.is_fixed:
            self.settings["check_finite"] = False
        else:
            self.settings |= self._adaptive_settings(rtol, atol)

    # Precision

    def widen(self) -> bool:
        """Solve in the precision that torchdiffeq keeps times in. Return whether that is higher."""
        is_higher = self.real != self._widest
        self.real = self._widest
        return is_higher

    def _blurs_times(self) -> bool:
        """Whether the precision of the solve would move the output times noticeably."""
        if self.t.dtype.itemsize <= self.real.itemsize or is_wrapped(self.t):
            return False
        t = self.t.detach()
        allowed = policy.MOST_TIME_ROUNDINGS * torch.finfo(self.real).eps * (t[-1] - t[0]).abs()
        return bool((t.to(self.real) - t).abs().max() > allowed)

    def beside_state(self, times: Tensor) -> Tensor:
        """Move times to the device of the state, in a precision that it has."""
        return _devices.moved(times, self.layout.device, self.layout.real)

    # Adaptive steps

    def _adaptive_settings(self, rtol: Any, atol: Any) -> dict[str, Any]:
        least_rtol = torch.finfo(self.layout.real).eps
        if self.layout.real.itemsize < torch.float32.itemsize:
            least_rtol *= policy.HALF_PRECISION_SHARE
        # The square of a smaller one would underflow.
        least_atol = torch.finfo(self.real).tiny ** 0.5
        return {
            "rtol": self._tolerance("rtol", rtol, least_rtol),
            "atol": self._tolerance("atol", atol, least_atol),
            "first_step": self.options.get("first_step"),
            "max_step": self.options.get("max_step"),
            "max_steps": _UNLIMITED_STEPS,
            "jumps": as_jumps(self.options.get("step_t"), self.options.get("jump_t")),
        }

    def _tolerance(self, name: str, value: Any, least: float) -> Any:
        """Convert a tolerance to ours, of at least `least`. `solve` refuses a negative one."""
        layout = self.layout
        leniency = self.method.leniency

        def of_part(tolerance: Any, shape: tuple[int, ...]) -> Any:
            values = _devices.on_the_host(tolerance).detach().numpy() * leniency
            values = np.where(values < 0, values, np.maximum(values, least))
            if values.ndim == 0:
                return float(values)
            return values.reshape(shape) if values.size == prod(shape) else values

        if isinstance(value, (float, int)):
            return value if value < 0 else max(value * leniency, least)
        if layout.container is None or getattr(value, "ndim", 1) == 0:
            return of_part(value, layout.shapes[0])
        if len(value) != len(layout.shapes):
            raise ValueError(
                f"{name} has {len(value)} entries, but y0 has {len(layout.shapes)} parts. Give one "
                "number, or one entry for each part."
            )
        return layout.built(map(of_part, value, layout.shapes))

    # Solving

    def solve(
        self, rate: Callable[..., Any], span: Any, y0: TensorState, **settings: Any
    ) -> rka.Solution:
        """Call `rka.solve` with further settings. The states are in the precision of the solve."""
        start = self.layout.cast(y0, self.real)
        try:
            return rka.solve(rate, span, start, **(self.settings | settings))
        except OdeintFailure:
            raise
        except rka.SolverError as error:
            may_succeed_widened = error.status is rka.Status.STEP_UNDERFLOW and self.widen()
            if not may_succeed_widened:
                raise _as_torchdiffeq_failure(error) from None
        return self.solve(rate, span, y0, **settings)

    def states_at(
        self, times: Any, rate: Callable[..., Any] | None = None, **settings: Any
    ) -> TensorState:
        """Solve from `y0` at the first of the `times`. Return the states, with time leading."""
        if rate is None:
            rate = self.rate
        count = len(times)
        times = self.padded(times)
        span = (times[0], times[-1])
        if count == 2:
            # With no outputs on the way, the backward pass has a stage less in each step.
            return self.stacked_after_y0(self.solve(rate, span, self.y0, **settings).y_final)
        ys = self.solve(rate, span, self.y0, t_eval=times, **settings).ys
        return ys if len(times) == count else self.layout.map(lambda rows: rows[:count], ys)

    def stacked_after_y0(self, y: TensorState) -> TensorState:
        """Stack `y0` and a later state along a leading axis, in the user's precision."""
        return self.layout.map(lambda *ys: torch.stack(ys), self.y0, self.layout.cast(y))

    def padded(self, times: Any) -> Any:
        """Lengthen times by repeats of the last, where that lets calls share machine code.

        Unless they are differentiated they become NumPy's, which are quicker to check.
        """
        if isinstance(times, Tensor) and not is_traced(times):
            times = values_of(times)
        is_large = sum(self.layout.sizes) > policy.LARGEST_PADDED_STATE
        if is_large or self.settings.get("engine") == "framework":
            return times
        power_of_two = 1 << (len(times) - 1).bit_length()
        length = max(power_of_two, policy.SHORTEST_PADDED_TIMES)
        return times[np.minimum(np.arange(length), len(times) - 1)]


def _as_torchdiffeq_failure(error: rka.SolverError) -> OdeintFailure:
    message = str(error)
    if error.status in _CAUSES:
        message = f"The solve stopped at t = {error.t:.8g}: {_CAUSES[error.status]}"
    return OdeintFailure(message, error.status, error.t)
