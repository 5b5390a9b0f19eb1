"""Step-size controllers: how an error estimate is measured, and what it does to the next step."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any

from rkadjoint._typing import Array, Namespace, Scalar

SAFETY = 0.9
"""Aiming a little short of the tolerance spares most rejections."""
SMALLEST_FACTOR = 0.2
"""An estimate far above the tolerance says little, so the step shrinks by no more than this."""
NOT_ZERO = 1e-30
"""Keeps a quotient finite, even in single precision."""


def rms(xp: Namespace, vector: Array) -> Array:
    return xp.linalg.vector_norm(vector) / sqrt(vector.shape[0])


def largest(xp: Namespace, vector: Array) -> Array:
    """The sum is never the smaller. It brings NaN, which XLA's `max` skips in a long vector."""
    sizes = xp.abs(vector)
    return xp.minimum(xp.max(sizes), xp.sum(sizes))


@dataclass(frozen=True)
class ProportionalIntegral:
    """The controller of Hairer and Wanner (IV.2), on the root-mean-square error."""

    LARGEST_FACTOR = 10.0
    MEMORY, MEMORY_IN_GAIN, LEAST_REMEMBERED = 0.2, 0.75, 1e-4
    """As in Hairer's DOPRI5."""

    def step_factor(
        self, xp: Namespace, error: Scalar, previous_error: Scalar, order: int, error_order: int
    ) -> Scalar:
        memory = self.MEMORY / (error_order + 1)
        gain = 1 / (error_order + 1) - self.MEMORY_IN_GAIN * memory
        history = xp.where(
            error > 1, 1.0, xp.maximum(previous_error, self.LEAST_REMEMBERED) ** memory
        )
        factor = xp.maximum(SAFETY * history * error**-gain, SMALLEST_FACTOR)
        return xp.minimum(factor, xp.where(previous_error > 1, 1.0, self.LARGEST_FACTOR))


@dataclass(frozen=True)
class Odeint:
    """The controller of Boost.odeint, on the largest error."""

    LARGEST_FACTOR, GROWS_BELOW = 5.0, 0.5

    def step_factor(
        self, xp: Namespace, error: Scalar, previous_error: Scalar, order: int, error_order: int
    ) -> Scalar:
        shrink = xp.maximum(SAFETY * error ** (-1 / max(error_order - 1, 1)), SMALLEST_FACTOR)
        grow = SAFETY * xp.maximum(error, self.LARGEST_FACTOR**-order) ** (-1 / order)
        return xp.where(error > 1, shrink, xp.where(error < self.GROWS_BELOW, grow, 1.0))


_BY_NAME = {"pi": ProportionalIntegral(), "odeint": Odeint()}


def is_frozen(controller: object) -> bool:
    """Whether it can be compiled, and so be part of a key. A user's says so itself."""
    return type(controller) in (ProportionalIntegral, Odeint) or getattr(
        controller, "frozen", False
    )


def norm_of(controller: object) -> Callable[[Namespace, Array], Array]:
    return getattr(controller, "norm", rms)


def find_controller(controller: object) -> Any:
    if isinstance(controller, str):
        if controller.lower() not in _BY_NAME:
            raise ValueError(
                f"controller is {controller!r}, which is unknown. Give 'pi' or 'odeint'."
            )
        return _BY_NAME[controller.lower()]
    if not callable(getattr(controller, "step_factor", None)):
        raise TypeError(
            f"controller is {controller!r}. Give 'pi', 'odeint', or an object with a method "
            "step_factor(xp, error, previous_error, order, error_order)."
        )
    return controller
