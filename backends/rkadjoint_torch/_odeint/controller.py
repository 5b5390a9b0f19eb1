"""torchdiffeq's control of the steps, and its callbacks, as a `controller` for `rka.solve`."""

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise
from math import copysign, sqrt
from typing import Any

import torch
from torch import Tensor

import rkadjoint as rka
from rkadjoint_torch._odeint.methods import STIFF, Method, warn
from rkadjoint_torch._odeint.model import Layout, values_of
from rkadjoint_torch._weak import held

_CALLBACKS = {None: "callback_step", True: "callback_accept_step", False: "callback_reject_step"}
"""By what is known of the step: nothing yet, or whether it was accepted."""


class Failure(rka.SolverError, AssertionError):
    """torchdiffeq's users catch a failed solve as an `AssertionError`."""


@dataclass(frozen=True)
class LargestRms:
    """Of the parts of a state, so that a large part does not hide the error of a small one."""

    sizes: tuple[int, ...]

    def __call__(self, xp: Any, scaled: Any) -> Any:
        spans = [(a, b) for a, b in pairwise(accumulate(self.sizes, initial=0)) if b > a]
        parts = [scaled[a:b] for a, b in spans] if len(spans) > 1 else [scaled]
        return reduce(xp.maximum, [xp.linalg.vector_norm(x) / sqrt(x.shape[0]) for x in parts])


@dataclass(frozen=True)
class OwnNorm:
    norm: Callable[[Any], Any]
    layout: Layout

    def __call__(self, xp: Any, scaled: Tensor) -> Tensor:
        return torch.as_tensor(self.norm(self.layout.split(scaled))).abs()


class Observer:
    """Calls the callbacks, and counts the trial steps between each two of the `times`."""

    def __init__(
        self, callbacks: Mapping[bool | None, Any], layout: Layout, limit: int | None, times: Tensor
    ) -> None:
        self.callbacks, self.layout, self.limit, self.dtype = callbacks, layout, limit, times.dtype
        self.times: Sequence[float] = values_of(times).tolist()
        self.grid: Sequence[float] | None = None
        """Set if the solve measures time by the number of the step."""
        self._interval = self._trials = 0

    def __call__(self, t: float, y: Tensor, h: float, accepted: bool | None) -> None:
        if self.grid is not None:
            t, h = self.grid[round(t)], self.grid[round(t) + 1] - self.grid[round(t)]
        if accepted is None and self.limit is not None:
            self._count(t, copysign(1, h), self.limit)
        if callback := self.callbacks.get(accepted):
            start, size = torch.tensor([t, abs(h)], dtype=self.dtype, device=y.device)
            callback(start, self.layout.cast(self.layout.split(y)), size)

    def _count(self, t: float, direction: float, limit: int) -> None:
        interval = bisect_right(self.times, direction * t, key=lambda x: direction * x)
        self._trials = 1 + self._trials * (interval == self._interval)
        self._interval = interval
        if self._trials > limit:
            raise Failure(
                f"max_num_steps exceeded: {limit} steps reached only t = {t:.8g}. Raise it, loosen "
                f"rtol and atol, or give method={STIFF!r} if the problem is stiff.",
                rka.Status.TOO_MANY_STEPS,
                t,
            )


@dataclass(frozen=True)
class Controller:
    """The elementary rule, except that an accepted step is never followed by a shorter one."""

    norm: LargestRms | OwnNorm
    observe: Observer | None
    safety: float = 0.9
    ifactor: float = 10.0
    dfactor: float = 0.2
    min_step: float = 0.0

    @property
    def frozen(self) -> bool:
        return self.observe is None and isinstance(self.norm, LargestRms)

    def step_factor(
        self, xp: Any, error: Any, previous_error: Any, order: int, error_order: int
    ) -> Any:
        ideal = self.safety * error ** (-1 / (error_order + 1))
        return xp.minimum(xp.maximum(ideal, xp.where(error < 1, 1.0, self.dfactor)), self.ifactor)


def controller_for(
    func: Any, method: Method, options: Mapping[str, Any], layout: Layout, times: Tensor
) -> Controller:
    """The steps are counted between the `times`, whose dtype is the one that callbacks get."""
    callbacks, limit = _callbacks(func, method), options.get("max_num_steps")
    observer = None
    if callbacks or limit is not None:
        observer = Observer(callbacks, layout, limit, times)
    norm = OwnNorm(held(options["norm"]), layout) if "norm" in options else LargestRms(layout.sizes)
    names = options.keys() & {"safety", "ifactor", "dfactor", "min_step"}
    found = Controller(norm, observer, **{name: float(options[name]) for name in names})
    if not (0 < found.safety <= 1 <= found.ifactor and 0 < found.dfactor < 1):
        raise ValueError(
            f"safety, ifactor and dfactor are {found.safety}, {found.ifactor} and {found.dfactor}, "
            "so the steps may never end. Give 0 < safety <= 1 <= ifactor and 0 < dfactor < 1."
        )
    return found


def _callbacks(func: Any, method: Method) -> dict[bool | None, Any]:
    found = {when: held(getattr(func, x)) for when, x in _CALLBACKS.items() if hasattr(func, x)}
    if method.is_fixed and (idle := [_CALLBACKS[when] for when in found if when is not None]):
        warn(f"Solver {method.name!r} does not support callbacks {', '.join(idle)}.")
        return {None: found[None]} if None in found else {}
    return found


def warn_of_adjoint_callbacks(func: Any) -> None:
    if idle := [f"{x}_adjoint" for x in _CALLBACKS.values() if hasattr(func, f"{x}_adjoint")]:
        warn(
            f"func has {', '.join(idle)}, which will not be called: the backward pass solves no "
            "ODE, and goes back over the steps that callback_step has seen."
        )
