"""A Butcher tableau that checks itself."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rkadjoint._methods.order_conditions import (
    HIGHEST_CHECKED_ORDER,
    TOLERANCE,
    Floats,
    OrderConditions,
)

WHOLE_NODE = 1e-13
"""The distance from 0 or 1 within which a node is taken to lie there."""
CHECKED_FRACTIONS = (0.4, 0.7)
"""The fractions of a step at which an interpolant's order is checked."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Tableau:
    """The coefficients of an explicit Runge-Kutta method with `s` stages.

    The orders are derived from the order conditions, so give coefficients in full precision.

    Args:
        a: The strictly lower triangular `s x s` matrix, or its rows without the trailing zeros.
        b: The `s` weights of the solution.
        c: The `s` nodes. They must be the row sums of `a`, which is the default.
        b_embedded: The weights of a second solution of another order. Their difference from
            `b` estimates the error; without them the method needs `dt` or `grid`.
        interpolant: Row `i` holds the coefficients of `theta, theta^2, ...` in the weight
            `b_i(theta)` of the solution at `t + theta h`. Without it, steps land on `t_eval`.
            Last stages that only the interpolant weights are taken only in a solve that uses it.
        order: The order you expect of `b`, as a check on the coefficients.
        name: What messages call the method.

    Attributes:
        order: The order of `b`.
        embedded_order: The order of `b_embedded`, or None.
        fsal: Whether a stage is taken at the step's solution, and so is the first of the next step.
    """

    a: Floats
    b: Floats
    c: Floats
    b_embedded: Floats | None
    interpolant: Floats | None
    name: str
    order: int
    embedded_order: int | None
    fsal: bool

    def __init__(
        self,
        a: Iterable[ArrayLike],
        b: ArrayLike,
        c: ArrayLike | None = None,
        *,
        b_embedded: ArrayLike | None = None,
        interpolant: ArrayLike | None = None,
        order: int | None = None,
        name: str = "custom",
    ) -> None:
        b = _numbers("b", b)
        if b.ndim != 1 or not b.size:
            raise ValueError(f"Tableau: b has shape {b.shape}. Give one weight for each stage.")
        a = _lower_triangle(a, len(b))
        conditions = OrderConditions(a)
        c = _nodes(c, a)
        order = _order("b", b, conditions, order)
        embedded_order = None
        if b_embedded is not None:
            b_embedded = _per_stage("b_embedded", b_embedded, len(b))
            embedded_order = _order("b_embedded", b_embedded, conditions, None)
            if np.allclose(b, b_embedded, rtol=0, atol=TOLERANCE):
                raise ValueError(
                    "Tableau: b_embedded equals b, so the error estimate would be zero. "
                    "Give the weights of a solution of another order."
                )
        if interpolant is not None:
            interpolant = _interpolant(interpolant, b, conditions, order)
        self._freeze(
            a=a,
            b=b,
            c=c,
            b_embedded=b_embedded,
            interpolant=interpolant,
            name=name,
            order=order,
            embedded_order=embedded_order,
            fsal=any(np.array_equal(row, b) for row in a),
        )

    def _freeze(self, **fields: object) -> None:
        """Set the fields, and make their arrays read-only."""
        for field, value in fields.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, field, value)

    def __repr__(self) -> str:
        return f"Tableau({self.name!r}, stages={len(self.b)}, order={self.order})"

    def _identity(self) -> tuple[object, ...]:
        """All that tells one tableau from another."""
        arrays = (self.a, self.b, self.b_embedded, self.interpolant)
        return (self.name, *(None if array is None else array.tobytes() for array in arrays))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tableau) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((self.name, self.order, len(self.b)))


def _numbers(name: str, value: ArrayLike) -> Floats:
    """The argument of that name, as a new array of finite numbers."""
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Tableau: {name} is {value!r}. Give an array of real numbers.") from error
    if not np.all(np.isfinite(array)):
        raise ValueError(f"Tableau: {name} is {value!r}. Give finite numbers.")
    return array


def _per_stage(name: str, value: ArrayLike, stages: int) -> Floats:
    """The argument of that name, as an array of shape `(stages,)`."""
    array = _numbers(name, value)
    if array.shape != (stages,):
        raise ValueError(
            f"Tableau: {name} has shape {array.shape}, but b has {stages} stages. "
            "Give one number for each stage."
        )
    return array


def _lower_triangle(given: Iterable[ArrayLike], stages: int) -> Floats:
    """The matrix `a`, of shape `(stages, stages)`, from rows that may lack their trailing zeros."""
    rows = [np.atleast_1d(_numbers("a", row)) for row in given]
    if len(rows) == stages - 1:
        rows.insert(0, np.zeros(0))
    if len(rows) != stages or any(row.ndim != 1 or len(row) > stages for row in rows):
        raise ValueError(
            f"Tableau: a has rows of shapes {[row.shape for row in rows]}, but b has {stages} "
            f"stages. Give a {stages} x {stages} matrix, or its rows without the trailing zeros."
        )
    a = np.array([np.pad(row, (0, stages - len(row))) for row in rows])
    if np.any(np.triu(a)):
        raise ValueError(
            "Tableau: a has entries on or above its diagonal, so the method is implicit. "
            "Give an explicit method, whose a is strictly lower triangular."
        )
    return a


def _nodes(c: ArrayLike | None, a: Floats) -> Floats:
    """The nodes, which must be the sums of the rows of `a`."""
    row_sums = a.sum(axis=1)
    nodes = row_sums if c is None else _per_stage("c", c, len(a))
    if np.max(np.abs(nodes - row_sums)) > TOLERANCE:
        raise ValueError(
            f"Tableau: c is {nodes}, but the rows of a sum to {row_sums}. Correct a, or omit c."
        )
    # A node at either end must be exact, for f not to be called outside the step.
    return np.where(np.abs(nodes - np.round(nodes)) < WHOLE_NODE, np.round(nodes), nodes)


def _order(name: str, weights: Floats, conditions: OrderConditions, expected: int | None) -> int:
    """The order of the weights of that name, which must be the `expected` one if that is given."""
    order = conditions.order_of(weights)
    if order == 0:
        raise ValueError(
            f"Tableau: {name} sums to {weights.sum():.12g}, so the method does not converge. "
            "Give weights that sum to 1."
        )
    if expected is not None and order != min(expected, HIGHEST_CHECKED_ORDER):
        raise ValueError(
            f"Tableau: order is {expected}, but the coefficients have order {order}. "
            "Look for a mistyped or rounded coefficient."
        )
    return order


def _interpolant(value: ArrayLike, b: Floats, conditions: OrderConditions, order: int) -> Floats:
    """The interpolant's coefficients, of shape `(stages, degree)`, once they have been checked."""
    rows = _numbers("interpolant", value)
    if rows.ndim != 2 or len(rows) != len(b) or np.max(np.abs(rows.sum(axis=1) - b)) > TOLERANCE:
        raise ValueError(
            "Tableau: interpolant does not end at the step's solution. Give one row of "
            "polynomial coefficients for each stage, which sums to that stage's b."
        )
    powers = np.arange(1, rows.shape[1] + 1)
    reached = min(conditions.order_of(rows @ theta**powers, theta) for theta in CHECKED_FRACTIONS)
    if reached < order - 1:
        raise ValueError(
            f"Tableau: interpolant has order {reached}, too low to keep the tolerance of a method "
            f"of order {order}. Give one of order {order - 1}, or none."
        )
    return rows
