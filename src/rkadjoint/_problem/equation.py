"""An ODE and its events, as functions of flat arrays."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.loops import Loops
from rkadjoint._problem.inputs import replaced, selected
from rkadjoint._problem.mass import Mass
from rkadjoint._typing import Array, Arrays, Mask, Pullback, Rhs

Action: TypeAlias = Callable[..., Array]
"""`action(t, y_first, y, which, sides, *params)`: a new state, at the firing of an event.

`y_first` is the state before any event at this time, and `which` marks one member of the family.
`sides` has a row for `y_first`, for `y` and for the new state: the shift of the time and of the
state with which `f` gives the slope on the right side of any jump. A last row shifts the time to
where `f` chooses its next branches.
"""


class EventGroup(NamedTuple):
    """A number of events that share their functions."""

    count: int  # type: ignore[assignment]
    condition: Rhs | None = None
    """`condition(t, y, *params)`, an entry for each. Without it, their times are in `jumps`."""
    action: Action | None = None
    record: Action | None = None
    """What is reported of a firing, or as the final state: `y`, with the time written into it."""
    rows: int = 0
    """How many firings there is room to report."""
    direction: int = 0
    terminal: int = 0
    """The firing that ends the solve, counted from 1; or 0."""
    marks_switch: bool = False
    """Whether `f` may jump there, while the state goes on as it is."""
    is_located: bool = False
    """Whether they are the branches of a recorded `f`, which it holds until they fire."""
    at_ends: tuple[bool, bool] = (True, True)
    """Whether a known time counts if it is `t0`, and if it is `t1`."""


class Events(NamedTuple):
    """All that happens on the way of a solve."""

    families: tuple[EventGroup, ...] = ()
    """The groups of events, which fire in this order."""
    hold: Callable[..., Array] | None = None
    """`hold(t, y, on, *params)`: the state with the branches of `f` held, or else released."""
    first_held: int = 0
    """Where the held branches begin in the state. Zeros there release them."""
    traced_ends: tuple[bool, bool] = (False, False)
    """Whether the framework traces `t0` and `t1`, so that a jump there may move with them."""

    @property
    def rows(self) -> int:
        """The number of outputs that report firings. They come before all others."""
        return sum(family.rows for family in self.families)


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
    best_workers: int = 1
    """The threads that stand in for those which a framework's matrix products would use."""

    @property
    def primal(self) -> "Ode":
        """The ODE without any tangents."""
        return self if self.parent is None else self.parent.primal

    @property
    def lifts(self) -> int:
        """How many levels of tangents it carries."""
        return 0 if self.parent is None else 1 + self.parent.lifts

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

    def with_pullback(self, t: Array, y: Array) -> tuple[Array, Pullback | None]:
        """The slope, and its pullback unless `wanted` is None."""
        if self.wanted is None:
            return self.rhs(t, y, *self.params), None
        return self.vjp(t, y)

    def with_time_derivative(self, t: Array, y: Array) -> tuple[Array, Array]:
        """The slope and its partial derivative by `t`, both of shape `(size,)`."""
        xp = self.adapter.xp
        one = xp.reshape(xp.full_like(t, 1.0), (1,))
        value, derivative = self.adapter.jvp(lambda t: self(t, y), (t,), (one,))
        return value, derivative[0, :]

    def push(self, t: Array, y: Array, y_dot: Array, p_dot: Arrays) -> Array:
        """The slope's derivative along one tangent, of shape `(size,)` as `y_dot` is.

        `p_dot` has a tangent for each wanted parameter, with a leading axis of one lane.
        """
        wanted = self.wanted or ()
        _, lanes = self.adapter.jvp(
            lambda y, *chosen: self.rhs(t, y, *replaced(self.params, wanted, chosen)),
            (y, *selected(self.params, wanted)),
            (y_dot[None, :], *p_dot),
        )
        return lanes[0, :]

    def vjp(self, t: Array, y: Array) -> tuple[Array, Pullback]:
        """The slope, and its pullback to `y` and to the wanted parameters."""
        adapter, rhs, params, wanted = self
        if not wanted:
            return adapter.vjp(lambda y: rhs(t, y, *params), y)
        if len(wanted) == len(params):
            return adapter.vjp(lambda *arguments: rhs(t, *arguments), y, *params)
        return adapter.vjp(
            lambda y, *chosen: rhs(t, y, *replaced(params, wanted, chosen)),
            y,
            *selected(params, wanted),
        )


def pull(adapter: Adapter, pullback: Pullback, bar: Array) -> Arrays:
    """Apply a pullback to a cotangent of the shape `(size,)` or `(lanes, size)`."""
    return adapter.map_lanes(pullback, bar) if bar.ndim > 1 else pullback(bar)
