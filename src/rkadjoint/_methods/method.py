"""All that the forward pass and the sweep know of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple, Protocol

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._problem.equation import Field
from rkadjoint._typing import Array, Arrays, KeptPullback, Scalar


class Step(NamedTuple):
    """A step that has been taken, with all that its adjoint and its interpolant need."""

    y_next: Array
    """The state at its end, of shape `(size,)`."""
    stages: Any
    """A tree of `Rows` and arrays, in a form of the method's own."""
    pullbacks: tuple[KeptPullback, ...] | None
    """The pullback of `f` at each stage, if `f.wanted` is not None and the method
    `keeps_pullbacks`."""
    factors: Any = None
    """What an implicit step has factorised, which its derivatives would otherwise do again."""

    def stored(self) -> "Step":
        """The step as it is stored or carried by a loop, which is without its `factors`."""
        return self if self.factors is None else self._replace(factors=None)


class PullAt(Protocol):
    """The VJP of `f` at one stage: the cotangent of `y`, and the `p_bar` to pass to the next call.

    `p_bar` gathers the parameters' cotangents. It is a tuple of them, with None for zero, unless
    the method has `deferrable_stages`. Without the stage's `kept` pullback, `f` is called again.
    """

    @property
    def f(self) -> Field: ...

    def __call__(
        self, t: Array, y: Array, slope_bar: Array, p_bar: Any, kept: KeptPullback = None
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
    """The order of the error estimate, which shrinks as `h ** (error_order + 1)`."""
    nodes: np.ndarray[Any, Any]
    """The fractions of the step at which it calls `f`."""
    interpolates: bool
    """Whether `interpolate` keeps the tolerance. Otherwise steps land on the output times."""
    calls: int
    """The calls of `f` in a trial step."""
    calls_to_resume: int
    """The calls of `f` in `resume`."""
    deferrable_stages = 0
    """The calls of `pull_at` in its adjoint, if that uses nothing else of `f`; otherwise 0."""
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
        """The value of `f` at the start of the step, if its `memory` holds that."""
        return None

    @abstractmethod
    def step(self, f: Field, t: Array, h: Scalar, y: Array, memory: Any) -> Step:
        """Take a trial step. `memory` is what `resume` or `handed_on` gave."""

    @abstractmethod
    def retake(self, f: Field, t: Array, h: Scalar, y: Array) -> Step:
        """Take an accepted step again, as far as its adjoint needs it."""

    @abstractmethod
    def step_adjoint(
        self,
        pull_at: PullAt,
        t: Array,
        h: Scalar,
        taken: Step,
        y_next_bar: Array,
        stage_bars: Array | None,
        p_bar: Any,
    ) -> tuple[Array, Any]:
        """The cotangent `y_bar` of the step's first state, and `p_bar` as `pull_at` leaves it.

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
        """The `norm` of the error estimate: with any safeguards of ours, or else `as_published`."""

    # The interpolant

    @property
    @abstractmethod
    def interpolant_degree(self) -> int:
        """The degree of `interpolate` as a polynomial in `theta`."""

    @abstractmethod
    def interpolate(self, h: Scalar, theta: Array, y: Array, taken: Step) -> Array:
        """The states at the fractions `theta`, a host array, of shape `(len(theta), size)`.

        Unless it `interpolates`, rough ones will do: they only guide the search for events.
        """

    @abstractmethod
    def interpolate_adjoint(self, h: Scalar, theta: Array, bars: Array) -> tuple[Array, Array]:
        """The cotangent of `y` and the `stage_bars`, from the `bars` of the interpolated states.

        The shapes are `(size,)`, `(nodes, size)` and `(len(theta), size)`, where `size` covers all
        the lanes. It is called only if the method `interpolates`.
        """

    # Storage

    @abstractmethod
    def blank(self, y: Array) -> Step:
        """A `Step` of the same structure and shapes as those of `step`, without pullbacks."""

    @abstractmethod
    def one_call(self, taken: Step) -> tuple[int, Array, Array]:
        """One call of `f` in the step, to check it by: its index in `nodes`, state and slope."""

    @abstractmethod
    def first_slope(self, taken: Step) -> Array:
        """A rough `y'` at the start, for the odeint controller and to explain a failure."""
