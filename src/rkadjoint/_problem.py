"""One integration as the passes see it: flat arrays, and a static description of the rest."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

from rkadjoint._adapters.base import Adapter
from rkadjoint._forward.timeline import Timeline
from rkadjoint._methods.scheme import scheme_of
from rkadjoint._methods.tableau import Tableau
from rkadjoint._typing import Array, Arrays, Pullback, Rhs, Scalar

# The inputs of a solve are one tuple of arrays, in this order. The first three may be NumPy's.
SETTINGS = 0  # the fields of `Settings`, then atol, then the given grid; never differentiated
TIMES = 1  # t0, t_eval, t1
JUMPS = 2
Y0 = 3
PARAMS = 4  # and onwards

Mask = tuple[int, ...]
"""The positions of the inputs that are differentiated."""


class Settings(NamedTuple):
    """The numeric options. They are data, so that changing one compiles nothing."""

    rtol: Scalar
    dt: Scalar
    first_step: Scalar  # 0 to estimate it
    max_step: Scalar


@dataclass(frozen=True)
class Options:
    """The options that shape the program."""

    tableau: Tableau
    controller: Any = field(compare=False)
    stepping: Literal["adaptive", "dt", "grid"]
    max_steps: int
    error_control: Literal["auto", "state", "sensitivity"]
    checkpoints: Any
    compile: bool
    progress: bool
    atol_size: int
    route: Literal["deferred", "per_stage"] | None
    """How parameters are pulled back. None chooses by shapes; tests and benchmarks force it."""


@dataclass(frozen=True, eq=False)
class Ode:
    """`y' = rhs(t, y, *params)` for a vector `y` of `size` components."""

    rhs: Rhs
    size: int
    param_count: int
    footprint: int
    """How many array elements one evaluation computes from `y`."""
    key: Callable[[], Hashable]
    """Equal for ODEs that can share compiled steps."""
    fault: str | None = None
    """Why `rhs` must not be differentiated."""
    replays: bool = False
    """Whether one recorded pullback serves every stage, so that no stage keeps its own."""
    best_lanes: int | None = None
    """How many lanes to sweep together, if few are quicker than many."""
    costly: bool = False
    """Whether `rhs` runs the framework's AD itself, so that its own replay is worth recording."""
    kick: Callable[..., Array] | None = None
    """`kick(before, after, which, y, *params)`: the state on the far side of a jump."""
    primal: "Ode | None" = None
    """The ODE of the leading components and parameters, if it alone is to choose the steps."""


class Problem:
    """An `Ode` and its options, with values for the inputs."""

    def __init__(self, adapter: Adapter, ode: Ode, options: Options, inputs: Arrays) -> None:
        self.adapter = adapter
        self.ode = ode
        self.options = options
        self.inputs = inputs
        self.y0 = inputs[Y0]
        self.params = inputs[PARAMS : PARAMS + ode.param_count]
        control = adapter._control(self.y0.dtype, adapter._device(self.y0), options.compile)
        self.control = control
        self.keeps_pullbacks = control.keeps_pullbacks and not ode.replays
        self.output_count = inputs[TIMES].shape[0] - 2
        interpolates = options.tableau.interpolant is not None and self.output_count > 0
        self.scheme = scheme_of(options.tableau, interpolates)

        settings, fields = control.to_host(inputs[SETTINGS]), len(Settings._fields)
        self.settings = Settings(*(control.scalar(settings[i]) for i in range(fields)))
        self.host_atol = settings[fields : fields + options.atol_size]
        self.timeline = Timeline(
            control,
            control.to_host(inputs[TIMES]),
            control.to_host(inputs[JUMPS]),
            settings[fields + options.atol_size :],
            stops_at_outputs=not interpolates,
        )
        self.atol = self._atol()

    @property
    def steering(self) -> Ode:
        """The ODE whose error is controlled."""
        return self.ode.primal or self.ode

    @cached_property
    def _model_key(self) -> Hashable:
        """What `f` is now, if its steps are compiled one by one and kept; otherwise None."""
        return self.ode.key() if self.options.compile and not self.control.traced else None

    def kernel_key(self, *details: Any) -> Hashable:
        return self._model_key, self.steering.size, self.scheme, *details

    @cached_property
    def quick_rhs(self) -> Rhs:
        """`rhs`, for calls that the framework neither differentiates nor batches."""
        rhs, timeline = self.ode.rhs, self.timeline
        if not (self.ode.replays and self.ode.costly):
            return rhs
        start = self.on_device(timeline.time_after(timeline.start)), self.y0, *self.params
        end = self.on_device(timeline.time_before(timeline.end)), self.y0 + 1e-3, *self.params
        recorded = self.control.recorded(lambda *arguments: (rhs(*arguments),), start, end)
        return rhs if recorded is None else lambda *arguments: recorded(*arguments)[0]

    def _atol(self) -> Any:
        """For the steering components. Those appended to the user's state get the smallest."""
        control, host, given = self.control, self.control.host, self.host_atol
        if given.shape[0] == 1:
            return control.scalar(given[0])
        appended = host.broadcast_to(host.min(given), (self.steering.size - given.shape[0],))
        return control.to_device(host.concat([given, appended]), control.real_dtype)

    def on_device(self, time: Array) -> Array:
        return self.control.to_device(time, self.control.real_dtype)

    def linearise(self, t: Array, y: Array, params: Arrays, wanted: Mask) -> tuple[Array, Pullback]:
        """The slope, and its pullback to `y` and to the `wanted` parameters."""
        rhs = self.ode.rhs
        if not wanted:
            return self.adapter.vjp(lambda y: rhs(t, y, *params), y)
        if len(wanted) == len(params):
            return self.adapter.vjp(lambda *arguments: rhs(t, *arguments), y, *params)
        return self.adapter.vjp(
            lambda y, *chosen: rhs(t, y, *replaced(params, wanted, chosen)),
            y,
            *selected(params, wanted),
        )


def selected(arrays: Arrays, positions: Mask) -> Arrays:
    return tuple(arrays[i] for i in positions)


def replaced(arrays: Arrays, positions: Mask, new: Arrays) -> Arrays:
    changes = dict(zip(positions, new, strict=True))
    return tuple(changes.get(i, array) for i, array in enumerate(arrays))


def add(total: Array | None, term: Array | None) -> Array | None:
    """A sum in which None is zero."""
    if total is None or term is None:
        return term if total is None else total
    return total + term
