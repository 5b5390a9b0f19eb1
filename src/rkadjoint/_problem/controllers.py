"""Step-size controllers: how an error estimate is measured, and what it does to the next step."""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any

from rkadjoint._typing import Array, Namespace, Scalar

SAFETY = 0.9
"""The share of the ideal step that is taken. Aiming a little short spares most rejections."""
SMALLEST_FACTOR = 0.2
"""The most by which a step shrinks, since an estimate far above the tolerance says little."""
NOT_ZERO = 1e-30
"""A divisor that keeps a quotient finite, even in single precision."""


def rms(xp: Namespace, vector: Array) -> Array:
    """The root of the mean square of the entries."""
    return xp.linalg.vector_norm(vector) / sqrt(vector.shape[0])


def largest(xp: Namespace, vector: Array) -> Array:
    """The largest size of the entries, or NaN if one of them is."""
    sizes = xp.abs(vector)
    # The sum is never the smaller. It brings NaN, which XLA's max skips in a long vector.
    return xp.minimum(xp.max(sizes), xp.sum(sizes))


@dataclass(frozen=True)
class ProportionalIntegral:
    """The controller of Hairer and Wanner (IV.2), on the root-mean-square error."""

    # The constants are those of Hairer's DOPRI5.
    LARGEST_FACTOR = 10.0
    MEMORY = 0.2
    """The exponent of the previous error, times `error_order + 1`."""
    MEMORY_IN_GAIN = 0.75
    """The share of that exponent which is taken from the exponent of the present error."""
    LEAST_REMEMBERED = 1e-4
    """The smallest previous error that counts."""

    def step_factor(
        self, xp: Namespace, error: Scalar, previous_error: Scalar, order: int, error_order: int
    ) -> Scalar:
        """The ratio of the next step to this one. A step does not grow right after a rejection."""
        memory = self.MEMORY / (error_order + 1)
        gain = 1 / (error_order + 1) - self.MEMORY_IN_GAIN * memory
        remembered = xp.maximum(previous_error, self.LEAST_REMEMBERED)
        history = xp.where(error > 1, 1.0, remembered**memory)
        factor = xp.maximum(SAFETY * history * error**-gain, SMALLEST_FACTOR)
        return xp.minimum(factor, xp.where(previous_error > 1, 1.0, self.LARGEST_FACTOR))


@dataclass(frozen=True)
class Odeint:
    """The controller of Boost.odeint, on the largest error."""

    LARGEST_FACTOR = 5.0
    GROWS_BELOW = 0.5
    """The error ratio below which the step grows. Between this and 1, it stays as it is."""

    def step_factor(
        self, xp: Namespace, error: Scalar, previous_error: Scalar, order: int, error_order: int
    ) -> Scalar:
        """The ratio of the next step to this one."""
        shrink = xp.maximum(SAFETY * error ** (-1 / max(error_order - 1, 1)), SMALLEST_FACTOR)
        grow = SAFETY * xp.maximum(error, self.LARGEST_FACTOR**-order) ** (-1 / order)
        return xp.where(error > 1, shrink, xp.where(error < self.GROWS_BELOW, grow, 1.0))


_BY_NAME = {"pi": ProportionalIntegral(), "odeint": Odeint()}


def is_frozen(controller: object) -> bool:
    """Whether a controller can be compiled, and so be part of a key. A user's says so itself."""
    if type(controller) in (ProportionalIntegral, Odeint):
        return True
    return getattr(controller, "frozen", False)


def norm_of(controller: object) -> Callable[[Namespace, Array], Array]:
    """The norm in which a controller measures the scaled error."""
    return getattr(controller, "norm", rms)


def find_controller(controller: object) -> Any:
    """The controller that the option `controller` names, or the user's own once it is checked."""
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
