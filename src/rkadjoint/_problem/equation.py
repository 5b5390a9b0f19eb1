"""An ODE, as functions of flat arrays."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.loops import Loops
from rkadjoint._problem.events import Events
from rkadjoint._problem.inputs import replaced, selected
from rkadjoint._problem.mass import Mass
from rkadjoint._typing import Array, Arrays, KeptPullback, Mask, Pullback, Rhs, Scalar

STEPS_WITH_SWITCHES = 2
"""The factor on `max_steps` for a model whose switches are located. Landing on them shortens the
steps around them too."""


@dataclass(frozen=True, eq=False)
class Ode:
    """The equation `M y' = rhs(t, y, *params)`, for a vector `y` of `size` components."""

    rhs: Rhs
    size: int
    param_count: int
    footprint: int
    """How many array elements one evaluation computes from `y`."""
    controlled: int
    """How many leading components have their error controlled."""
    key: Hashable = None
    """A key that is equal for ODEs which can share compiled steps, or None."""
    fault: str | None = None
    """The reason why `rhs` must not be differentiated, if there is one."""
    best_lanes: int | None = None
    """How many lanes to sweep together, if few are quicker than many."""
    first_rhs: Rhs | None = None
    """The `rhs` for the one pass that may leave a trace, if `f` is random or keeps statistics."""
    events: Events = Events()  # noqa: RUF009
    coupled: int = 0
    """How many leading components are the user's. `rhs` is differentiable by no others."""
    mass: Mass | None = None
    """The matrix `M` of those components, unless it is the identity."""
    fleeting: bool = False
    """Whether `rhs` closes over what may be gone by the reverse pass."""
    parent: "Ode | None" = None
    """The ODE of the leading components and parameters, if this one carries tangents of it."""
    moved: Mask = ()
    """The parent's parameters that have tangents, which follow them among those of this ODE."""
    best_workers: int = 1
    """The threads that stand in for those which a framework's matrix products would use."""
    free_rhs: Rhs | None = None
    """The `rhs` as the user gave it, if this one keeps some components from going negative."""
    has_cusp: bool = False
    """Whether the slope of `rhs` is known to be infinite at a switch that is not located."""

    @property
    def primal(self) -> "Ode":
        """The ODE without any tangents."""
        return self if self.parent is None else self.parent.primal

    @property
    def lifts(self) -> int:
        """How many levels of tangents it carries."""
        return 0 if self.parent is None else 1 + self.parent.lifts

    def steps_allowed(self, max_steps: Scalar) -> Scalar:
        """The most steps to try under the option `max_steps`, before any switch has come."""
        return max_steps if self.events.switches is None else STEPS_WITH_SWITCHES * max_steps

    def feedback(
        self, loops: Loops, t: Array, y: Array, params: Arrays
    ) -> Callable[[Array], Array]:
        """The coupled components of `rhs` as a function of those of the state, around `y`."""
        xp = loops.adapter.traced_xp
        count = self.coupled
        own = params[: self.param_count]
        if count == self.size:
            return lambda x: self.rhs(t, x, *own)
        rest = y[count : self.size]
        return lambda x: self.rhs(t, xp.concat([x, rest]), *own)[:count]


class Field(NamedTuple):
    """The right-hand side of an ODE at given parameters, as a function of `t` and `y`."""

    adapter: Adapter
    rhs: Rhs
    params: Arrays
    wanted: Mask | None = None
    """The parameters that its pullbacks reach, beside the state. With None, none is kept."""

    def __call__(self, t: Array, y: Array) -> Array:
        return self.rhs(t, y, *self.params)

    def with_pullback(self, t: Array, y: Array) -> tuple[Array, KeptPullback]:
        """The slope, and its pullback in the form in which it is kept, unless `wanted` is None."""
        if self.wanted is None:
            return self.rhs(t, y, *self.params), None
        function, primals = self._of_wanted(t, y)
        return self.adapter.vjp_to_keep(function, *primals)

    def pullback_at(self, t: Array, y: Array, kept: KeptPullback) -> Pullback:
        """The pullback, from what `with_pullback` gave there. Without that, `rhs` runs again."""
        if kept is None:
            return self.vjp(t, y)[1]
        function, primals = self._of_wanted(t, y)
        return self.adapter.kept_pullback(kept, function, *primals)

    def with_time_derivative(self, t: Array, y: Array) -> tuple[Array, Array]:
        """The slope and its partial derivative by `t`, both of shape `(size,)`."""
        xp = self.adapter.xp
        one = xp.reshape(xp.full_like(t, 1.0), (1,))
        value, derivative = self.adapter.jvp(lambda t: self(t, y), (t,), (one,))
        return value, derivative[0, :]

    def push(self, t: Array, y: Array, y_dot: Array, p_dot: Arrays) -> Array:
        """The slope's derivative along `y_dot`, whose shape is `(size,)` or `(lanes, size)`.

        `p_dot` has the tangents of each wanted parameter, always with a leading axis of lanes.
        """
        has_lanes = y_dot.ndim > 1
        wanted = self.wanted or ()
        _, lanes = self.adapter.jvp(
            lambda y, *chosen: self.rhs(t, y, *replaced(self.params, wanted, chosen)),
            (y, *selected(self.params, wanted)),
            (y_dot if has_lanes else y_dot[None, :], *p_dot),
        )
        return lanes if has_lanes else lanes[0, :]

    def vjp(self, t: Array, y: Array) -> tuple[Array, Pullback]:
        """The slope, and its pullback to `y` and to the wanted parameters."""
        function, primals = self._of_wanted(t, y)
        return self.adapter.vjp(function, *primals)

    def _of_wanted(self, t: Array, y: Array) -> tuple[Callable[..., Array], Arrays]:
        """The slope as a function of the state and the wanted parameters, and their values."""
        _, rhs, params, wanted = self
        if not wanted:
            return lambda y: rhs(t, y, *params), (y,)
        if len(wanted) == len(params):
            return lambda *arguments: rhs(t, *arguments), (y, *params)
        return (
            lambda y, *chosen: rhs(t, y, *replaced(params, wanted, chosen)),
            (y, *selected(params, wanted)),
        )


def pull(adapter: Adapter, pullback: Pullback, bar: Array) -> Arrays:
    """Apply a pullback to a cotangent of the shape `(size,)` or `(lanes, size)`."""
    return adapter.map_lanes(pullback, bar) if bar.ndim > 1 else pullback(bar)
