"""All that the forward pass and the sweep know of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple, Protocol

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._problem.equation import Field
from rkadjoint._typing import Array, Arrays, Pullback, Scalar


class Step(NamedTuple):
    y_next: Array
    stages: Any
    """The method's own: a tree of `Rows` and arrays."""
    pullbacks: tuple[Any, ...] | None
    """Those that `f.with_pullback` gave at each stage, if `f.wanted` is not None and the method
    `keeps_pullbacks`. Otherwise None."""


class PullAt(Protocol):
    """The VJP of `f` at one stage: the cotangent of `y`, and the `sofar` to pass to the next call.

    `sofar` gathers the parameters' cotangents. It is a tuple of them, with None for zero, unless
    the method has `deferrable_stages`. Without the stage's `kept` pullback, `f` is called again.
    """

    f: Field

    def __call__(
        self, t: Array, y: Array, slope_bar: Array, sofar: Any, kept: Pullback | None = None
    ) -> tuple[Array, Any]: ...


class Method(ABC):
    """A one-step method under some `loops`.

    Its steps are given their times as `t`, an array with one for each of the `nodes`, and their
    signed size as `h`. A cotangent has the shape of its state, after an axis of lanes if there are
    several. A state is a vector, which may hold integrals and tangents after the user's components.

    In a compiled solve `h` and all arrays are traced, so only `loops` may branch on them. The stage
    number that `loops.each_stage` gives may be traced too: it indexes arrays, `Weights` and `Rows`.
    """

    order: int
    error_order: int
    """The error estimate shrinks as `h ** (error_order + 1)`."""
    nodes: np.ndarray[Any, Any]
    """The fractions of the step at which it calls `f`."""
    interpolates: bool
    """Whether `interpolate` keeps the tolerance. Otherwise steps land on the output times."""
    calls: int
    """Of `f`, in a trial step."""
    calls_to_resume: int
    deferrable_stages = 0
    """If `pull_at` is all that its adjoint uses of `f`: how often it calls that."""
    implicit = False
    """Whether its steps solve linear systems with the Jacobian of `f`, as by a `LinearSystem`.
    It must then honour the `mass` of its `Ode`, and `is_stiff` must know it."""
    keeps_pullbacks = False
    """Whether its adjoint needs nothing of `f` but `Step.pullbacks`. Otherwise an eager sweep
    checks by `one_call` that `f` has not changed since the forward pass."""
    has_local_tangent_error = False
    """Whether it is `Explicit`, and so can judge a step's derivatives from that step alone. Any
    other has a tangent carried along by `step_tangent`."""
    loops: Loops

    @property
    def stability_limit(self) -> float:
        """How far `h * eigenvalue` can go along the negative real axis."""
        return inf

    @abstractmethod
    def under(self, loops: Loops) -> "Method":
        """The same method under other loops."""

    # The step

    def resume(self, f: Field, t: Array, y: Array) -> Any:
        """What a step takes over from the one before, made anew at the start or after a jump."""
        return None

    def handed_on(self, taken: Step) -> Any:
        """What the next step takes over from an accepted one."""
        return None

    def slope_in(self, memory: Any) -> Array | None:
        """`f` at the start of the step, if what it takes over holds that."""
        return None

    @abstractmethod
    def step(self, f: Field, t: Array, h: Scalar, y: Array, memory: Any) -> Step:
        """A trial step. `memory` is what `resume` or `handed_on` gave."""

    @abstractmethod
    def retake(self, f: Field, t: Array, h: Scalar, y: Array) -> Step:
        """An accepted step again, as far as its adjoint needs it."""

    @abstractmethod
    def step_adjoint(
        self,
        pull_at: PullAt,
        t: Array,
        h: Scalar,
        taken: Step,
        y_next_bar: Array,
        stage_bars: Array | None,
        sofar: Any,
    ) -> tuple[Array, Any]:
        """`y_bar`, and `sofar` as `pull_at` leaves it.

        `stage_bars` is None, or the sum of what `interpolate_adjoint` gave for this step.
        """

    @abstractmethod
    def step_tangent(
        self, f: Field, t: Array, h: Scalar, taken: Step, y_dot: Array, p_dot: Arrays
    ) -> Step:
        """The step's derivative, by `f.push`, for `error` to judge. It only chooses step sizes.

        `f` and `y_dot` may cover only the leading components of the states in `taken`.
        """

    # The error estimate

    @abstractmethod
    def error(
        self, h: Scalar, taken: Step, norm: Callable[[Array], Array], as_published: bool = False
    ) -> Array:
        """The `norm` of the estimate: with any safeguards of ours, or else `as_published`."""

    # The interpolant

    @abstractmethod
    def interpolate(self, h: Scalar, theta: Array, y: Array, taken: Step) -> Array:
        """The states at the fractions `theta`, a host array, one in each row.

        Unless it `interpolates`, rough ones will do: they only guide the search for events.
        """

    @abstractmethod
    def interpolate_adjoint(self, h: Scalar, theta: Array, bars: Array) -> tuple[Array, Array]:
        """From the cotangents of those rows, that of `y` and the `stage_bars`, which have a row
        for each of the `nodes`. It is called only if the method `interpolates`."""

    # Storage

    @abstractmethod
    def blank(self, y: Array) -> Step:
        """A `Step` of the same structure and shapes as those of `step`, without pullbacks."""

    @abstractmethod
    def one_call(self, taken: Step) -> tuple[int, Array, Array]:
        """One call of `f` in the step, to check it by: its index in `nodes`, state and slope."""

    @abstractmethod
    def first_slope(self, taken: Step) -> Array:
        """Roughly `y'` at the start, for the odeint controller and to explain a failure."""
