"""Changing the mode at the end of a state: which branches are held, and whether it slides."""

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.probes import irregular
from rkadjoint._problem.switches import Grip, Switches
from rkadjoint._typing import Array, Arrays, Scalar

TIE = 1e-30
"""The size below which a margin is zero, but for the trifle that gives it a sign."""
PARALLEL = 1e-5
"""The relative difference within which two margins slope alike, and so are of one surface."""


class ModeEditor:
    """Reads and changes the modes of the states of `ode`, which may have tangents after them.

    Times `t` are on the device. Marks are boolean vectors on the host, one for each margin.
    """

    def __init__(
        self, loops: Loops, ode: Ode, switches: Switches, params: Arrays, direction: Scalar
    ) -> None:
        self.loops = loops
        self._direction = direction
        self.switches = switches
        self.params = params[: ode.primal.param_count]
        self._coupled = ode.primal.coupled
        self._watched = ode.primal.events.watched

    def primal(self, z: Array) -> Array:
        """The state without its tangents."""
        size = self.switches.size
        return z if z.shape[0] == size else z[:size]

    def read(self, z: Array, name: str) -> Scalar:
        """One number of the mode, by its name in `Mode`."""
        return self.loops.scalar(getattr(self.switches.mode_of(z), name)[0])

    def written(self, z: Array, **numbers: Scalar) -> Array:
        """The state with some numbers of its mode replaced, by their names in `Mode`."""
        loops = self.loops
        vectors = {
            name: loops.xp.reshape(loops.to_device(number, loops.dtype), (1,))
            for name, number in numbers.items()
        }
        return self.switches.with_mode(z, self.switches.mode_of(z)._replace(**vectors))

    def copied(self, z: Array, source: Array) -> Array:
        """The state with the mode of another."""
        return self.switches.with_mode(z, self.switches.mode_of(source))

    def with_change_alone(self, start: Array, before: Array, after: Array) -> Array:
        """The state `after` a firing, in the mode of `start` but for what that firing changed."""
        xp = self.loops.xp
        first, old, new = (self.switches.mode_of(z) for z in (start, before, after))
        mode = first._replace(near=xp.where(new.near == old.near, first.near, new.near))
        if self.switches.timed:
            has_passed = new.last_passed != old.last_passed
            mode = mode._replace(
                first_passed=xp.where(has_passed, old.last_passed + 1, first.first_passed),
                last_passed=xp.where(has_passed, new.last_passed, first.last_passed),
            )
        return self.switches.with_mode(after, mode)

    def margins(self, t: Array, z: Array) -> Array:
        """The margins of the near side, on the host."""
        return self.loops.to_host(self.switches.margins(t, self.primal(z), *self.params))

    def chosen(self, t: Array, z: Array, marks: Array) -> Array:
        """The state with the marked switches chosen anew, and those that depend on them."""
        marks = self.loops.to_device(marks, self.loops.dtype)
        new = self.switches.chosen(t, self.primal(z), marks, *self.params)
        return new if new.shape == z.shape else self.copied(z, new)

    def first_held(self, t: Array, just_before: Array, z: Array) -> Array:
        """The state at `t0` with its branches held.

        A switch at `t0` itself is held as it was `just_before`, so that it is crossed within the
        span however its comparison is spelled.
        """
        z = self.written(z, grip=Grip.FIRM.value)
        if not self.switches.count:
            return z
        z = self.chosen(t, z, np.ones(self.switches.count, bool))
        return self.chosen(just_before, z, abs(self.margins(t, z)) < TIE)

    # Sliding

    def is_sliding(self, z: Array) -> Scalar:
        """Whether the state slides along a switch."""
        return self.read(z, "surface") != 0

    def without_slide(self, z: Array, ends: Scalar, to_far_side: Scalar) -> Array:
        """The state off its slide, if that `ends`: on the near side, or else on the far one."""
        if not self.switches.slides:
            return z
        loops = self.loops
        xp = loops.xp
        mode = self.switches.mode_of(z)
        near = xp.where(loops.to_device(to_far_side, xp.bool), mode.far, mode.near)
        surface = xp.where(loops.to_device(ends, xp.bool), 0 * mode.surface, mode.surface)
        return self.switches.with_mode(z, mode._replace(near=near, surface=surface))

    def sliding(self, t: Array, z: Array, crossed: Array, surface: Scalar) -> Array:
        """The state sliding along the margin `surface`, with all that have `crossed` beside it."""
        far = self.switches.mode_of(z).near
        z = self.written(
            self.chosen(t, z, crossed), surface=self._direction * self.loops.scalar(surface + 1)
        )
        return self.switches.with_mode(z, self.switches.mode_of(z)._replace(far=far))

    def would_slide(self, t: Array, z: Array, crossed: Array, surface: Scalar) -> Scalar:
        """Whether both sides of the margin `surface` point at it, and no other has `crossed`."""
        assert self._watched is not None
        loops = self.loops
        count = self.switches.count
        z = self.primal(z)
        values = self._watched(t, self.sliding(t, z, crossed, surface), *self.params)
        exits = loops.to_host(values[count : count + self.switches.exits])
        points_at_it = loops.flag(loops.host.all(exits > 0))
        return loops.rarely(
            points_at_it & loops.flag(loops.host.sum(crossed) > 1),
            lambda _: self._are_one_surface(t, z, crossed, surface),
            points_at_it,
        )

    def _are_one_surface(self, t: Array, z: Array, crossed: Array, surface: Scalar) -> Scalar:
        """Whether the crossed margins slope alike in two directions, as the two of `sign` do."""
        loops = self.loops
        xp = loops.adapter.traced_xp
        count = self._coupled
        directions = loops.to_device(irregular(2 * (1 + count)).reshape(2, -1), loops.dtype)
        _, slopes = loops.adapter.jvp(
            lambda t, y: self.switches.margins(t, xp.concat([y, z[count:]]), *self.params),
            (t, z[:count]),
            (directions[:, 0], directions[:, 1:]),
        )
        slopes = loops.to_host(slopes)
        one = slopes[0, :] * slopes[1, surface]
        other = slopes[1, :] * slopes[0, surface]
        is_parallel = abs(one - other) <= PARALLEL * (abs(one) + abs(other))
        return loops.flag(loops.host.all(is_parallel | ~crossed))
