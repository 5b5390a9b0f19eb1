"""One initial value problem: the parts of a solve, put together from its inputs."""

from copy import copy
from functools import lru_cache
from typing import Any

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.loops import Loops
from rkadjoint._methods.catalogue import Auto, MethodData, method_of
from rkadjoint._problem.constraints import Constraints, slope_of
from rkadjoint._problem.equation import Field, Ode
from rkadjoint._problem.inputs import Inputs, Wrt
from rkadjoint._problem.nonnegative import Nonnegative
from rkadjoint._problem.options import Options, Settings, Tolerance
from rkadjoint._problem.timeline import Timeline
from rkadjoint._typing import Array, Scalar

MOST_STEPS_FOR_SWITCHES = 2**22
"""The most steps that switches add to `max_steps`, so that a solve ends however many there are."""


@lru_cache(maxsize=64)
def _loops(adapter: Adapter, dtype: Any, device: Any, compile: bool) -> Loops:
    """The adapter's loops, which are made only once, since they hold constants on the device."""
    return adapter.loops(dtype, device, compile)


class Ivp:
    """An ODE with its inputs, and with the method, tolerance and timeline that will solve it.

    `wrt` is what it is being differentiated by, if it is. It is the `first` of its call if no pass
    of that call has run before.
    """

    stiff: "Ivp | None" = None
    """The same problem with the stiff method, if two methods take turns."""
    is_second = False
    """Whether this is that problem."""
    horizon: Scalar | None = None
    """The position on the timeline beyond which nothing of the solution is needed, if any."""

    def __init__(
        self,
        adapter: Adapter,
        ode: Ode,
        options: Options,
        inputs: Inputs,
        wrt: Wrt | None = None,
        first: bool = False,
    ) -> None:
        loops = _loops(
            adapter, inputs.y0.dtype, getattr(inputs.y0, "device", None), options.compile
        )
        self.settings = Settings.of(loops, options, inputs.settings)
        self.nonnegative = None
        if options.nonnegative:
            self.nonnegative = Nonnegative(
                loops, self.settings, options.nonnegative, ode.primal.size
            )
            ode = self.nonnegative.restricted(ode)
        self.adapter = adapter
        self.ode = ode
        self.options = options
        self.inputs = inputs
        self.wrt = wrt
        self._first = first
        self.y0 = inputs.y0
        self.loops = loops
        self.f = Field(adapter, ode.rhs, inputs.params[: ode.param_count])
        self.output_count = inputs.times.shape[0] - 2
        interpolates = options.keeps_interpolant or self.output_count > 0
        self.method = method_of(loops, options.method, ode, interpolates)
        self.tolerance = Tolerance.of(loops, self.settings, ode.controlled)
        self.timeline = Timeline(
            loops,
            loops.to_host(inputs.times),
            loops.to_host(inputs.jumps),
            self.settings.grid,
            self.method.nodes,
            stops_at_outputs=not self.method.interpolates,
            has_timed_switches=ode.events.timed_count > 0,
        )
        self.step_limit: Scalar = options.step_room
        """The most steps to try, before any switch has come."""
        if loops.grows:
            allowed = ode.steps_allowed(self.settings.max_steps)
            self.step_limit = loops.scalars.minimum(allowed, options.step_room)
        has_switches = ode.events.switches is not None and loops.grows
        self.steps_for_switches = MOST_STEPS_FOR_SWITCHES if has_switches else 0
        """The most steps that located switches may add to that."""
        self.most_steps = options.step_room + self.steps_for_switches
        """The steps that there must be room for."""
        self.slope = self.slope_of(ode)
        self.constraints = None
        if ode.primal.mass is not None:
            own = Tolerance.of(loops, self.settings, ode.primal.coupled)
            self.constraints = Constraints.of(loops, ode, own)
        self.interpolant_degree = self.method.interpolant_degree
        """The degree of the method's interpolant, or the higher of two that take turns."""
        if isinstance(options.method, Auto):
            self.stiff = self._with_second_method(options.method.stiff)
            degree = max(self.interpolant_degree, self.stiff.method.interpolant_degree)
            self.interpolant_degree = self.stiff.interpolant_degree = degree

    def _with_second_method(self, data: MethodData) -> "Ivp":
        """The same problem, for another method that takes turns with this one's."""
        second = copy(self)
        second.is_second = True
        second.method = method_of(self.loops, data, self.ode, self.method.interpolates)
        second.timeline = copy(self.timeline)
        second.timeline.use_nodes(second.method.nodes)
        return second

    def end_after(self, horizon: Scalar) -> None:
        """Let the forward pass end once it is past a position on the timeline."""
        self.horizon = horizon
        if self.stiff is not None:
            self.stiff.horizon = horizon

    def consistent_start(self) -> Array:
        """The initial state, with any algebraic components found."""
        if self.constraints is None:
            return self.y0
        t = self.timeline.on_device(self.timeline.time_after(self.timeline.start))
        return self.constraints.consistent(t, self.y0, self.f.params)

    def claim_first_pass(self) -> bool:
        """Whether this is the one pass of a call in which user code may leave a trace."""
        first = self._first
        self._first = False
        return first

    def field_of(self, ode: Ode) -> Field:
        """The right-hand side of this ODE, or of one of its parents, at these parameters."""
        return Field(self.adapter, ode.rhs, self.inputs.params[: ode.param_count])

    def slope_of(self, ode: Ode) -> Field:
        """The slope `y'` of such an ODE. It is the right-hand side, unless there is a mass."""
        return self.field_of(ode)._replace(rhs=slope_of(self.loops, ode))
