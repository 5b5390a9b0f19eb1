"""torchdiffeq's control of the steps, and its callbacks, as a `controller` for `rka.solve`."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from math import copysign, sqrt
from typing import Any, TypeAlias

import torch
from torch import Tensor

import rkadjoint as rka
from rkadjoint.backend import Array, Scalar, warn
from rkadjoint_torch._devices import fitting_dtype
from rkadjoint_torch._odeint.methods import STIFF, NamedMethod
from rkadjoint_torch._odeint.state import PartsLayout, TensorState
from rkadjoint_torch._odeint.times import values_of
from rkadjoint_torch._weak import held

Callbacks: TypeAlias = Mapping[bool | None, Callable[[Tensor, TensorState, Tensor], None]]
"""The user's callbacks, by what is known of the step: nothing yet, or whether it was accepted."""

_CALLBACK_NAMES = {
    None: "callback_step",
    True: "callback_accept_step",
    False: "callback_reject_step",
}
_NUMERIC_OPTIONS = ("safety", "ifactor", "dfactor", "min_step")


class OdeintFailure(rka.SolverError, AssertionError):
    """A failed solve, which torchdiffeq's users catch as an `AssertionError`."""


@dataclass(frozen=True)
class LargestRms:
    """The largest root mean square among the parts of a state, which have these `sizes`.

    With this norm, a large part does not hide the error of a small one.
    """

    sizes: tuple[int, ...]

    def __call__(self, xp: Any, scaled: Array) -> Array:
        edges = accumulate(self.sizes, initial=0)
        spans = [(start, stop) for start, stop in pairwise(edges) if stop > start]
        parts = [scaled[start:stop] for start, stop in spans] if len(spans) > 1 else [scaled]
        return reduce(xp.maximum, [xp.linalg.vector_norm(x) / sqrt(x.shape[0]) for x in parts])


@dataclass(frozen=True)
class UsersNorm:
    """The option `norm`, which takes the scaled error laid out like the state."""

    norm: Callable[[TensorState], Any]
    layout: PartsLayout

    def __call__(self, xp: Any, scaled: Tensor) -> Tensor:
        size = self.norm(self.layout.split(scaled))
        return torch.as_tensor(size, device=scaled.device).abs()


class StepObserver:
    """Calls the user's callbacks, and counts the steps that are tried between two output times.

    Args:
        callbacks: Those that the user has.
        layout: That of the state.
        limit: The option `max_num_steps`.
        times: The output times. The callbacks get times of the same dtype.

    Attributes:
        grid: The times of the steps, if the solve measures time by the number of the step.
    """

    def __init__(
        self, callbacks: Callbacks, layout: PartsLayout, limit: int | None, times: Tensor
    ) -> None:
        self._callbacks = callbacks
        self._layout = layout
        self._limit = limit
        self._dtype = fitting_dtype(times.dtype, layout.device, layout.real)
        self._times: list[float] = values_of(times).tolist()
        self.grid: Sequence[float] | None = None
        self._interval = 0
        self._tried_in_interval = 0

    def __call__(self, t: float, y: Tensor, h: float, accepted: bool | None) -> None:
        if self.grid is not None:
            number = round(t)
            t = self.grid[number]
            h = self.grid[number + 1] - t
        if accepted is None and self._limit is not None:
            self._count(t, copysign(1, h), self._limit)
        if accepted in self._callbacks:
            start, size = torch.tensor([t, abs(h)], dtype=self._dtype, device=y.device)
            self._callbacks[accepted](start, self._layout.cast(self._layout.split(y)), size)

    def _count(self, t: float, direction: float, limit: int) -> None:
        """Count a step from `t`, and raise if it is one too many."""
        interval = bisect_right(self._times, direction * t, key=lambda time: direction * time)
        if interval != self._interval:
            self._interval = interval
            self._tried_in_interval = 0
        self._tried_in_interval += 1
        if self._tried_in_interval > limit:
            raise OdeintFailure(
                f"max_num_steps exceeded: {limit} steps reached only t = {t:.8g}. Raise it, loosen "
                f"rtol and atol, or give method={STIFF!r} if the problem is stiff.",
                rka.Status.TOO_MANY_STEPS,
                t,
            )


@dataclass(frozen=True)
class TorchdiffeqController:
    """The elementary rule, except that an accepted step is never followed by a shorter one.

    The numbers are torchdiffeq's options, with its defaults.
    """

    norm: LargestRms | UsersNorm
    observe: StepObserver | None
    safety: float = 0.9
    ifactor: float = 10.0
    dfactor: float = 0.2
    min_step: float = 0.0

    @property
    def frozen(self) -> bool:
        """Whether it calls no code of the user's, and so can be compiled."""
        return self.observe is None and isinstance(self.norm, LargestRms)

    def step_factor(
        self, xp: Any, error: Scalar, previous_error: Scalar, order: int, error_order: int
    ) -> Scalar:
        """The ratio of the next step to this one."""
        ideal = self.safety * error ** (-1 / (error_order + 1))
        least = xp.where(error < 1, 1.0, self.dfactor)
        return xp.minimum(xp.maximum(ideal, least), self.ifactor)


def controller_for(
    func: Callable[..., Any],
    method: NamedMethod,
    options: Mapping[str, Any],
    layout: PartsLayout,
    times: Tensor,
) -> TorchdiffeqController:
    """Make the controller of one call. Steps are counted between the `times`."""
    callbacks = _callbacks(func, method)
    limit = options.get("max_num_steps")
    observer = None
    if callbacks or limit is not None:
        observer = StepObserver(callbacks, layout, limit, times)
    norm: LargestRms | UsersNorm = LargestRms(layout.sizes)
    if "norm" in options:
        norm = UsersNorm(held(options["norm"]), layout)
    numbers = {name: float(options[name]) for name in _NUMERIC_OPTIONS if name in options}
    found = TorchdiffeqController(norm, observer, **numbers)
    if not (0 < found.safety <= 1 <= found.ifactor and 0 < found.dfactor < 1):
        raise ValueError(
            f"safety, ifactor and dfactor are {found.safety}, {found.ifactor} and {found.dfactor}, "
            "so the steps may never end. Give 0 < safety <= 1 <= ifactor and 0 < dfactor < 1."
        )
    return found


def _callbacks(func: Callable[..., Any], method: NamedMethod) -> Callbacks:
    """Find the callbacks of `func`, and warn of those that the method has no use for."""
    names = {when: name for when, name in _CALLBACK_NAMES.items() if hasattr(func, name)}
    if method.is_fixed:
        unused = [names.pop(when) for when in (True, False) if when in names]
        if unused:
            message = f"Solver {method.name!r} does not support callbacks {', '.join(unused)}."
            warn(message, UserWarning)
    return {when: held(getattr(func, name)) for when, name in names.items()}


def warn_of_adjoint_callbacks(func: Callable[..., Any]) -> None:
    """Warn if `func` has callbacks for torchdiffeq's backward solve."""
    names = [f"{name}_adjoint" for name in _CALLBACK_NAMES.values()]
    unused = [name for name in names if hasattr(func, name)]
    if unused:
        warn(
            f"func has {', '.join(unused)}, which will not be called: the backward pass solves no "
            "ODE, and goes back over the steps that callback_step has seen.",
            UserWarning,
        )
