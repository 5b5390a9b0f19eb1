"""One initial value problem: the parts of a solve, put together from its inputs."""

from copy import copy
from functools import lru_cache
from typing import Any

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.loops import Loops
from rkadjoint._methods.catalogue import Auto, method_of
from rkadjoint._problem.constraints import Constraints, slope_of
from rkadjoint._problem.equation import Field, Ode
from rkadjoint._problem.inputs import Inputs, Wrt
from rkadjoint._problem.options import Options, Settings, Tolerance
from rkadjoint._problem.timeline import Timeline
from rkadjoint._typing import Array


@lru_cache(maxsize=64)
def _loops(adapter: Adapter, dtype: Any, device: Any, compile: bool) -> Loops:
    return adapter.loops(dtype, device, compile)


class Ivp:
    """`wrt` is what it is being differentiated by, if it is. The `first` has not run before."""

    stiff: "Ivp | None" = None
    """If two methods take turns: the same problem with the stiff one."""
    is_second = False
    """Whether this is that problem."""

    def __init__(
        self,
        adapter: Adapter,
        ode: Ode,
        options: Options,
        inputs: Inputs,
        wrt: Wrt | None = None,
        first: bool = False,
    ) -> None:
        self.adapter, self.ode, self.options = adapter, ode, options
        self.inputs, self.wrt, self._first = inputs, wrt, first
        self.y0 = y0 = inputs.y0
        self.loops = loops = _loops(adapter, y0.dtype, getattr(y0, "device", None), options.compile)
        self.f = Field(adapter, ode.rhs, inputs.params[: ode.param_count])
        self.output_count = inputs.times.shape[0] - 2
        self.method = method_of(loops, options.method, ode, interpolates=self.output_count > 0)
        self.settings = Settings.of(loops, options, inputs.settings)
        self.tolerance = Tolerance.of(loops, self.settings, ode.controlled)
        self.timeline = Timeline(
            loops,
            loops.to_host(inputs.times),
            loops.to_host(inputs.jumps),
            self.settings.grid,
            self.method.nodes,
            stops_at_outputs=not self.method.interpolates,
        )
        self.slope, self.constraints = self.slope_of(ode), Constraints.of(loops, ode)
        if isinstance(options.method, Auto):
            stiff = copy(self)
            stiff.method = method_of(loops, options.method.stiff, ode, self.method.interpolates)
            stiff.timeline, stiff.is_second, self.stiff = copy(self.timeline), True, stiff
            stiff.timeline.use_nodes(stiff.method.nodes)

    def consistent_start(self) -> Array:
        """`y0`, with any algebraic components found."""
        if self.constraints is None:
            return self.y0
        t = self.timeline.on_device(self.timeline.time_after(self.timeline.start))
        return self.constraints.consistent(t, self.y0, self.f.params)

    def claim_first_pass(self) -> bool:
        """Of all the passes of one call, only one may let `f` or a controller leave a trace."""
        first, self._first = self._first, False
        return first

    def field_of(self, ode: Ode) -> Field:
        """Of this ODE or of one of its parents."""
        return Field(self.adapter, ode.rhs, self.inputs.params[: ode.param_count])

    def slope_of(self, ode: Ode) -> Field:
        """Likewise, `y'`. It is `f`, unless there is a mass matrix."""
        return self.field_of(ode)._replace(rhs=slope_of(self.loops, ode))
