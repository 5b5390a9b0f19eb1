"""The switches of recorded functions, and the mode that says which of their branches are held.

The mode stands at the end of the state, where its slope is zero. So every checkpoint and every
output carries its own, and the steps need not know of it.

Where both sides of a switch `g = 0` point at it, the state slides along it (Filippov):

    f = f_near + a (f_far - f_near),   with `a` such that `g` stays zero.

The *far* side is the one that the state came from. It slides for as long as both point at `g = 0`.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.engine import Branches, Engine
from rkadjoint._problem.mass import Mass
from rkadjoint._typing import Array, Arrays, NumpyArray, Rhs

EXITS = 2
"""The margins of a slide. The first closes where it leaves to the far side, the second where it
leaves to the near one."""


class Grip(IntEnum):
    """How firmly the branches are held."""

    NONE = 0
    """Not at all, as in `y0`, whose mode is all zeros."""
    FIRM = 1
    LOOSE = 2
    """The functions choose for themselves, but the switches are still located. That is for a
    branch which is not defined beyond its switch, and lasts until the next one."""
    RELEASED = 3
    """Only the timed switches are held and located, since the others came without end."""


class Mode(NamedTuple):
    """The parts of the mode, each a vector. One that a model does not need is empty."""

    grip: Array
    earlier: Array
    later: Array
    """The timed switches are held as they are at one of these two times. The two are equal, but
    for the moment in which those switches pass one by one."""
    first_passed: Array
    last_passed: Array
    """The range of the timed margins that have passed, and so are held as at `later`."""
    near: Array
    """The held numbers of the other switches."""
    far: Array
    """The like for the far side, while the state slides."""
    surface: Array
    """The margin along which the state slides, counted from 1; or 0. It is negative if the solve
    runs backwards."""


class BranchedFunction(NamedTuple):
    """A recorded function that has switches."""

    branches: Branches
    arrays: Callable[[Arrays], Arrays]
    """What picks its arguments from the parameters of a solve."""


class Switches:
    """The switches of all the `functions` of an ODE, as functions of `(t, z, *params)`.

    The state `z` has the user's `coupled` components first, and the mode from `start` on.

    Attributes:
        count: The number of margins that a root finder must watch, without the `EXITS`.
        timed: The number of margins that are affine in the time.
        exits: `EXITS` if the state `slides`, and else 0.
        size: The length of the whole state.
        is_kink: For each margin and each exit, whether all the functions are continuous there.
        is_timed_kink: The same for each timed margin.
    """

    def __init__(
        self,
        engine: Engine,
        functions: Sequence[BranchedFunction],
        coupled: int,
        start: int,
        slides: bool,
        mass: Mass | None,
    ) -> None:
        self._adapter = engine.adapter
        self._xp = engine.adapter.traced_xp
        self._functions = functions
        self._coupled = coupled
        self._mass = mass
        self.start = start
        self.slides = slides
        all_branches = [function.branches for function in functions]
        self._number_spans = _spans([x.size - 1 for x in all_branches])
        self._margin_spans = _spans([x.conditions for x in all_branches])
        self._timed_spans = _spans([x.timed for x in all_branches])
        self.count = self._margin_spans[-1].stop
        self.timed = self._timed_spans[-1].stop
        self.exits = EXITS if slides else 0

        numbers = self._number_spans[-1].stop
        clock = 1 if self.timed else 0
        sizes = Mode(1, clock, clock, clock, clock, numbers, numbers * slides, int(slides))
        self._places = Mode(*_spans(sizes, start))
        self.size = self._places[-1].stop

        kinks = [_kinks_of(x) for x in all_branches]
        own = [marks[: x.conditions] for marks, x in zip(kinks, all_branches, strict=True)]
        timed = [marks[x.conditions :] for marks, x in zip(kinks, all_branches, strict=True)]
        self.is_kink = np.concatenate([*own, np.ones(self.exits, bool)])
        self.is_timed_kink = np.concatenate(timed)

        self.margins = engine.fused(self._margins, 2)
        """The margins in the mode of `z`, of shape `(count,)`."""
        self.timed_margins = engine.fused(self._timed_margins, 2)
        """The timed margins in the mode of `z`, of shape `(timed,)`."""
        self.chosen = engine.fused(self._chosen, 3)
        """`chosen(t, z, marks, *params)`: the state with the marked switches chosen anew."""

    # The mode

    def mode_of(self, z: Array) -> Mode:
        """The mode of a state."""
        return Mode(*(z[place] for place in self._places))

    def with_mode(self, z: Array, mode: Mode) -> Array:
        """The state with another mode. Any tangents after the mode stay as they are."""
        parts = [z[: self.start], *mode, z[self.size :]]
        return self._xp.concat([part for part in parts if part.shape[0]])

    def _constant(self, values: NumpyArray, like: Array) -> Array:
        return self._adapter.conversions.asarray(values, like.dtype, None)

    def _held(self, k: int, mode: Mode, is_holding: Array) -> Array:
        """The vector `held` of function `k`."""
        xp = self._xp
        zero = xp.zeros_like(mode.grip)
        parts = [xp.where(is_holding, zero + 1, zero), mode.near[self._number_spans[k]]]
        span = self._timed_spans[k]
        if span.stop > span.start:
            order = self._constant(np.arange(span.start, span.stop), zero)
            has_passed = (order >= mode.first_passed) & (order <= mode.last_passed)
            parts += [mode.earlier, mode.later, xp.where(has_passed, zero + 1, zero)]
        return xp.concat([part for part in parts if part.shape[0]])

    def _watched_held(self, k: int, mode: Mode) -> Array:
        """The vector `held` with which function `k` gives its margins."""
        is_watched = (mode.grip == Grip.FIRM.value) | (mode.grip == Grip.LOOSE.value)
        return self._held(k, mode, is_watched)

    # The functions

    def value(self, k: int, t: Array, z: Array, *params: Array) -> Array:
        """The value of function `k` in the mode of `z`. If `z` slides, it is on the near side."""
        mode = self.mode_of(z)
        if self.timed:
            is_free = (mode.grip == Grip.NONE.value) | (mode.grip == Grip.LOOSE.value)
            mode = mode._replace(
                earlier=self._xp.where(is_free, t, mode.earlier),
                later=self._xp.where(is_free, t, mode.later),
            )
        branches, arrays = self._functions[k]
        held = self._held(k, mode, mode.grip == Grip.FIRM.value)
        return branches.value(held, t, z[: self._coupled], *arrays(params))

    def _margins(self, t: Array, z: Array, *params: Array) -> Array:
        mode = self.mode_of(z)
        return self._xp.concat(
            [
                branches.margins(
                    self._watched_held(k, mode), t, z[: self._coupled], *arrays(params)
                )
                for k, (branches, arrays) in enumerate(self._functions)
                if branches.conditions
            ]
        )

    def _timed_margins(self, t: Array, z: Array, *params: Array) -> Array:
        mode = self.mode_of(z)
        parts = []
        for k, (branches, arrays) in enumerate(self._functions):
            if branches.timed and branches.timed_margins is not None:
                held = self._watched_held(k, mode)
                parts.append(branches.timed_margins(held, t, z[: self._coupled], *arrays(params)))
        return self._xp.concat(parts)

    def _chosen(self, t: Array, z: Array, marks: Array, *params: Array) -> Array:
        mode = self.mode_of(z)
        parts = []
        for k, (branches, arrays) in enumerate(self._functions):
            if branches.conditions:
                held = self._watched_held(k, mode)
                own_marks = marks[self._margin_spans[k]]
                held = branches.choose(held, own_marks, t, z[: self._coupled], *arrays(params))
                parts.append(held[1:])
        return self.with_mode(z, mode._replace(near=self._xp.concat(parts)))

    # Sliding

    def sliding(self, one_sided: Rhs) -> Rhs:
        """The right-hand side that slides where the mode says so, from one that never does."""

        def rhs(t: Array, z: Array, *params: Array) -> Array:
            xp = self._xp
            near, far, rates = self._both_sides(one_sided, t, z, params)
            is_sliding = self.mode_of(z).surface != 0
            gap = rates[:1] - rates[1:]
            share = rates[:1] / xp.where(is_sliding, gap, xp.zeros_like(gap) + 1)
            return xp.where(is_sliding, near + share * (far - near), near)

        return rhs if self.slides else one_sided

    def margins_and_exits(self, one_sided: Rhs) -> Rhs:
        """The function of all the margins and then the exits, of shape `(count + exits,)`.

        While the state slides, a margin is the smaller of its values on the two sides.
        """

        def margins(t: Array, z: Array, *params: Array) -> Array:
            xp = self._xp
            is_sliding = self.mode_of(z).surface != 0
            near = self.margins(t, z, *params)
            far = self.margins(t, self._on_far_side(z), *params)
            _, _, rates = self._both_sides(one_sided, t, z, params)
            exits = xp.concat([-rates[1:], rates[:1]])
            exits = xp.where(self.mode_of(z).surface < 0, -exits, exits)
            return xp.concat(
                [
                    xp.where(is_sliding & (far < near), far, near),
                    xp.where(is_sliding, exits, xp.zeros_like(exits) + 1),
                ]
            )

        return margins if self.slides else self.margins

    def margins_with_still_exits(self) -> Rhs:
        """The like for first derivatives. To these an exit is a kink, so it is given as zero."""

        def margins(t: Array, z: Array, *params: Array) -> Array:
            still = self._xp.zeros_like(z[: self.exits])
            return self._xp.concat([self.margins(t, z, *params), still])

        return margins if self.slides else self.margins

    def _on_far_side(self, z: Array) -> Array:
        """The state with the branches of the far side held, if it slides."""
        mode = self.mode_of(z)
        numbers = self._xp.where(mode.surface != 0, mode.far, mode.near)
        return self.with_mode(z, mode._replace(near=numbers))

    def _both_sides(
        self, one_sided: Rhs, t: Array, z: Array, params: Arrays
    ) -> tuple[Array, Array, Array]:
        """The right-hand side on the near side and on the far one, and the rate of `g` with each.

        Here `g` is the margin of the far side, so a positive rate leads there as `t` grows.
        """
        xp = self._xp
        count = self._coupled
        z_far = self._on_far_side(z)
        near = one_sided(t, z, *params)
        far = one_sided(t, z_far, *params)
        slopes = xp.reshape(xp.concat([near[:count], far[:count]]), (2, count))
        if self._mass is not None:
            loops = self._adapter.loops(z.dtype, None, True)
            slopes = self._mass.inverse.times(loops, count, slopes)
        is_surface = self._constant(np.arange(1, self.count + 1), z) == abs(self.mode_of(z).surface)

        def surface(t: Array, y: Array) -> Array:
            margins = self.margins(t, xp.concat([y, z_far[count:]]), *params)
            return xp.sum(xp.where(is_surface, margins, xp.zeros_like(margins)), axis=0)

        ones = xp.zeros_like(slopes[:, 0]) + 1
        _, rates = self._adapter.jvp(surface, (t, z[:count]), (ones, slopes))
        return near, far, rates


def _spans(sizes: Sequence[int], start: int = 0) -> list[slice]:
    """The places of parts of these sizes, one after another."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=start))]


def _kinks_of(branches: Branches) -> NumpyArray:
    """Whether each margin, and then each timed one, is known to be that of a kink."""
    if not branches.kinks:
        return np.zeros(branches.conditions + branches.timed, bool)
    return np.frombuffer(branches.kinks, bool)
