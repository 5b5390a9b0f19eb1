"""Central differences of a function that nothing can differentiate, as a primitive of autograd's.

The differences are calls of the same primitive, so they can be differentiated in their turn.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp_argnums, primitive

from rkadjoint.backend import Array
from rkadjoint_autograd import policy
from rkadjoint_autograd._graph import shape_of
from rkadjoint_autograd._internals import getval
from rkadjoint_autograd._rewrites.arrays import as_array

NOT_A_FUNCTION = (
    "The model is random or stateful: two calls with the same arguments need not agree, so it "
    "has no gradient. Draw any noise beforehand and pass it in params."
)


def are_the_same(first: Array, second: Array, state: Array) -> bool:
    """Whether two results of a model differ by little more than rounding."""
    # Near a steady state a slope is all rounding, so the state sets the scale too.
    scale = np.max(np.abs(second), initial=0) + np.max(np.abs(state), initial=0)
    allowed = np.finfo(second.dtype).eps ** policy.SAME_RESULT_POWER * scale
    return not np.any(np.abs(first - second) > allowed)


@primitive
def by_differences(function: Callable[..., Array], *arrays: Array) -> Array:
    """Call a function of a time, a state and parameters on plain arrays."""
    return np.array(function(*arrays))


class _Point(NamedTuple):
    """A call of the function, and its value there."""

    function: Callable[..., Array]
    arrays: Sequence[Array]
    value: Array

    def moved(self, position: int, shift: Array) -> Array | None:
        """Return the value with one argument shifted, or None if that leaves the domain."""
        arrays = list(self.arrays)
        arrays[position] = arrays[position] + shift
        try:
            value = by_differences(self.function, *arrays)
        except (ArithmeticError, ValueError, RuntimeError):
            return None
        return value if np.all(np.isfinite(getval(value))) else None

    def slope(self, position: int, direction: Array, size: float) -> Array:
        """Return the derivative along a direction, in which the argument has about this size."""
        relative = np.finfo(direction.dtype).eps ** policy.DIFFERENCE_POWER
        least_change = policy.LEAST_DIFFERENCE * relative * _largest(self.value)
        step = relative * (size if size > 0 else 1.0)
        while True:
            ahead = self.moved(position, step * direction)
            behind = self.moved(position, -step * direction)
            ends = [self.value if end is None else end for end in (ahead, behind)]
            change = ends[0] - ends[1]
            if step >= relative or _largest(change) >= least_change:
                break
            step = min(step * policy.STEP_GROWTH, relative)
        sides = (ahead is not None) + (behind is not None)
        return change / (sides * step) if sides else change * np.nan

    def jacobian(self, position: int, unit: complex) -> Array:
        """Return the derivatives along `unit` times each entry, shape (entries, results)."""
        argument = np.asarray(getval(self.arrays[position]))
        slopes = []
        for index in np.ndindex(argument.shape):
            direction = np.zeros_like(argument)
            direction[index] = unit
            slopes.append(self.slope(position, direction, float(abs(argument[index]))))
        return anp.reshape(as_array(slopes), (argument.size, self.value.size))


def _largest(x: Array) -> float:
    return np.max(np.abs(getval(x)), initial=0)


def _pullback_to(point: _Point, position: int) -> Callable[[Array], Array]:
    """Return the VJP for one argument. A complex one has a Jacobian for each of its two parts."""
    shape = shape_of(point.arrays[position])
    is_complex = np.iscomplexobj(getval(point.arrays[position]))
    by_real_part = point.jacobian(position, 1)
    by_imaginary_part = point.jacobian(position, 1j) if is_complex else None

    def pullback(bar: Array) -> Array:
        result = anp.real(by_real_part @ anp.ravel(bar))
        if by_imaginary_part is not None:
            result = result - 1j * anp.real(by_imaginary_part @ anp.ravel(bar))
        return anp.reshape(result, shape)

    return pullback


def _vjp(argnums: Sequence[int], value: Array, args: Sequence[Any], kwargs: object) -> Any:
    function, *arrays = args
    plain = [getval(x) for x in arrays]
    if not are_the_same(function(*plain), getval(value), plain[1]):
        raise ValueError(NOT_A_FUNCTION)
    point = _Point(function, arrays, value)
    pullbacks = [_pullback_to(point, argnum - 1) for argnum in argnums]
    return lambda bar: [pullback(bar) for pullback in pullbacks]


defvjp_argnums(by_differences, _vjp)
