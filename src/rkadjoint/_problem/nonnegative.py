"""Components that are kept at or above zero, with the derivatives that this implies.

`f` sees zero in place of a negative value, and so do the outputs. A component that `f` drives
further down stops at a *floor* just below zero, and rests there until its slope turns upwards.
Where it came to rest does not depend on where it came from, so each step that ends below the floor
sets it to a constant, whose derivatives are zero. Between zero and the floor it keeps them, so that
one which only rounds to a negative value loses nothing.
"""

from dataclasses import replace
from math import inf

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.options import Settings, Tolerance
from rkadjoint._typing import Array, Mask, Namespace, NumpyArray, Rhs

FLOOR = 0.01
"""The share of its absolute tolerance by which a component's floor lies below zero."""


def lower_bounds(components: Mask, size: int) -> NumpyArray:
    """A vector with zero for these components, and minus infinity for the others."""
    bounds = np.full(size, -inf)
    bounds[list(components)] = 0
    return bounds


def clipped(xp: Namespace, states: Array, bounds: Array) -> Array:
    """The states, with zero where they are below their bounds. At zero they keep a derivative."""
    return xp.where(states < bounds, xp.zeros_like(states), states)


class Nonnegative:
    """The bounds on the `components` of a primal state of that `size`."""

    def __init__(self, loops: Loops, settings: Settings, components: Mask, size: int) -> None:
        self._loops = loops
        self._size = size
        self._bounds = loops.to_device(lower_bounds(components, size), loops.dtype)
        self._floors = self._bounds - FLOOR * Tolerance.of(loops, settings, size).atol

    def restricted(self, ode: Ode) -> Ode:
        """The `ode`, in which no component goes far below its floor."""
        if ode.free_rhs is not None or ode.lifts:
            # It is restricted already, or has been made from one that is.
            return ode
        xp = self._loops.adapter.traced_xp
        bounds = self._bounds
        floors = self._floors

        def restrict(rhs: Rhs) -> Rhs:
            def restricted_rhs(t: Array, y: Array, *params: Array) -> Array:
                slope = rhs(t, clipped(xp, y, bounds), *params)
                return xp.where((y < floors) & (slope < 0), xp.zeros_like(slope), slope)

            return restricted_rhs

        first_rhs = None if ode.first_rhs is None else restrict(ode.first_rhs)
        # The floors follow the tolerances, so no compiled step can be shared.
        return replace(ode, rhs=restrict(ode.rhs), first_rhs=first_rhs, free_rhs=ode.rhs, key=None)

    def outputs(self, outputs: Array) -> Array:
        """The outputs, of shape `(rows, size)`, as the user and a cost see them."""
        return clipped(self._loops.adapter.traced_xp, outputs, self._bounds[None, :])

    def output_tangents(self, outputs: Array, tangents: Array) -> Array:
        """The tangents of those, from the unclipped ones, of shape `(lanes, rows, size)`."""
        xp = self._loops.xp
        is_clipped = outputs < self._bounds[None, :]
        return xp.where(is_clipped[None, ...], xp.zeros_like(tangents), tangents)

    def settled(self, y: Array) -> Array:
        """The state at the end of a step. It may have tangents after its primal part."""
        xp = self._loops.xp
        resting = 2 * self._floors
        if y.shape[0] > self._size:
            resting = xp.concat([resting, xp.zeros_like(y[self._size :])])
        return xp.where(self._is_resting(y), resting, y)

    def settled_adjoint(self, y: Array, y_bar: Array) -> Array:
        """The cotangent from before the state was `settled` at `y`."""
        xp = self._loops.xp
        return xp.where(self._is_resting(y), xp.zeros_like(y_bar), y_bar)

    def _is_resting(self, y: Array) -> Array:
        """A mask of the components below their floors, and of their tangents."""
        is_below = y[: self._size] < self._floors
        return self._loops.xp.concat([is_below] * (y.shape[0] // self._size))
