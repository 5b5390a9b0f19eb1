"""Root finders for a function of one number, written for any `Loops`."""

from collections.abc import Callable
from typing import NamedTuple

from rkadjoint._contract.loops import Loops
from rkadjoint._typing import Scalar

BISECT_EVERY = 4
"""Every so many rounds the Illinois method bisects, so that it ends whatever the function."""
MOST_BISECTIONS = 64
"""The most halvings on the way to two adjacent numbers. Near zero there would be a thousand."""


class RootBracket(NamedTuple):
    """An interval at whose low end a function is positive, and at whose high end it is not."""

    low: Scalar
    at_low: Scalar
    high: Scalar
    at_high: Scalar


class _Illinois(NamedTuple):
    """The state of the loop of the Illinois method."""

    bracket: RootBracket
    round: Scalar
    """The number of this round since the last bisection, counted from 1."""
    moved_low: Scalar
    """Whether the round before moved the low end."""


def narrowed(
    loops: Loops, function: Callable[[Scalar], Scalar], bracket: RootBracket, width: Scalar
) -> RootBracket:
    """A bracket of at most that `width`, by the Illinois method. Its values are damped."""
    scalars = loops.scalars
    where = scalars.where
    width = scalars.maximum(width, 4 * loops.eps)

    def narrow(state: _Illinois) -> _Illinois:
        low, at_low, high, at_high = state.bracket
        drop = at_low - at_high
        uses_secant = (state.round < BISECT_EVERY) & (at_low > 0) & scalars.isfinite(drop)
        share = where(uses_secant, at_low / where(uses_secant, drop, 1.0), 0.5)
        x = low + share * (high - low)
        x = scalars.minimum(scalars.maximum(x, low + width / 2), high - width / 2)
        value = function(x)
        moves_low = (value > 0) | ((value == 0) & (at_high < 0))
        # An end that stays twice counts half, so that the secant gets past the root.
        damping = where((state.round > 1) & (moves_low == state.moved_low), 0.5, 1.0)
        new = RootBracket(
            low=where(moves_low, x, low),
            at_low=where(moves_low, value, damping * at_low),
            high=where(moves_low, high, x),
            at_high=where(moves_low, damping * at_high, value),
        )
        return _Illinois(new, where(state.round < BISECT_EVERY, state.round + 1, 1), moves_low)

    def is_wide(state: _Illinois) -> Scalar:
        return state.bracket.high - state.bracket.low > width

    return loops.while_loop(is_wide, narrow, _Illinois(bracket, 1, False)).bracket


class _Bisection(NamedTuple):
    """The state of the loop that halves an interval."""

    low: Scalar
    high: Scalar
    rounds: Scalar


def first_time_past(
    loops: Loops, function: Callable[[Scalar], Scalar], low: Scalar, high: Scalar
) -> Scalar:
    """The first number after `low`, in the state's precision, at which a function is not positive.

    It is positive at `low`, and not at `high`.
    """
    where = loops.scalars.where

    def middle_of(state: _Bisection) -> Scalar:
        return loops.representable(state.low + (state.high - state.low) / 2)

    def has_room(state: _Bisection) -> Scalar:
        middle = middle_of(state)
        return (middle > state.low) & (middle < state.high) & (state.rounds < MOST_BISECTIONS)

    def halve(state: _Bisection) -> _Bisection:
        middle = middle_of(state)
        is_before = function(middle) > 0
        return _Bisection(
            low=where(is_before, middle, state.low),
            high=where(is_before, state.high, middle),
            rounds=state.rounds + 1,
        )

    return loops.while_loop(has_room, halve, _Bisection(low, high, 0)).high
