"""One integration as the passes see it: flat arrays, and a static description of the rest."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.loops import Loops
from rkadjoint._forward_pass.timeline import Timeline
from rkadjoint._runge_kutta.scheme import scheme_of
from rkadjoint._runge_kutta.tableau import Tableau
from rkadjoint._typing import Array, Arrays, Mask, Pullback, Rhs, Scalar

# The inputs of a solve are one tuple of arrays, in this order. The first three may be NumPy's.
SETTINGS = 0  # the fields of `Settings`, then atol, then the given grid; never differentiated
TIMES = 1  # t0, t_eval, t1
JUMPS = 2
Y0 = 3
PARAMS = 4  # and onwards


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
    key: Hashable = None
    """Equal for ODEs that can share compiled steps."""
    fault: str | None = None
    """Why `rhs` must not be differentiated."""
    best_lanes: int | None = None
    """How many lanes to sweep together, if few are quicker than many."""
    first_rhs: Rhs | None = None
    """If `f` is random or keeps statistics: `rhs` for the one pass that may leave a trace."""
    kick: Callable[..., Array] | None = None
    """`kick(before, after, which, y, *params)`: the state on the far side of a jump."""
    primal: "Ode | None" = None
    """The ODE of the leading components and parameters, if it alone is to choose the steps."""


@lru_cache(maxsize=64)
def loops_for(adapter: Adapter, dtype: Any, device: Any, compile: bool) -> Loops:
    return adapter.loops(dtype, device, compile)


class Problem:
    """An `Ode` and its options, with values for the inputs."""

    def __init__(self, adapter: Adapter, ode: Ode, options: Options, inputs: Arrays) -> None:
        self.adapter = adapter
        self.ode = ode
        self.options = options
        self.inputs = inputs
        self.y0 = inputs[Y0]
        self.params = inputs[PARAMS : PARAMS + ode.param_count]
        loops = loops_for(adapter, self.y0.dtype, getattr(self.y0, "device", None), options.compile)
        self.loops = loops
        self.keeps_pullbacks = loops.keeps_pullbacks
        self.output_count = inputs[TIMES].shape[0] - 2
        interpolates = options.tableau.interpolant is not None and self.output_count > 0
        self.scheme = scheme_of(options.tableau, interpolates)

        settings, fields = loops.to_host(inputs[SETTINGS]), len(Settings._fields)
        self.settings = Settings(*(loops.scalar(settings[i]) for i in range(fields)))
        self.host_atol = settings[fields : fields + options.atol_size]
        self.timeline = Timeline(
            loops,
            loops.to_host(inputs[TIMES]),
            loops.to_host(inputs[JUMPS]),
            settings[fields + options.atol_size :],
            stops_at_outputs=not interpolates,
        )
        self.atol = self._atol()

    @property
    def steering(self) -> Ode:
        """The ODE whose error is controlled."""
        return self.ode.primal or self.ode

    def kernel_key(self, *details: Any) -> Hashable:
        key = self.ode.key
        return key and (key, self.steering.size, self.scheme, *details)

    def _atol(self) -> Any:
        """For the steering components. Those appended to the user's state get the smallest."""
        loops, host, given = self.loops, self.loops.host, self.host_atol
        if given.shape[0] == 1:
            return loops.scalar(given[0])
        appended = host.broadcast_to(host.min(given), (self.steering.size - given.shape[0],))
        return loops.to_device(host.concat([given, appended]), loops.real_dtype)

    def on_device(self, time: Array) -> Array:
        return self.loops.to_device(time, self.loops.real_dtype)

    def linearise(
        self, t: Array, y: Array, params: Arrays, wanted: Mask, rhs: Rhs | None = None
    ) -> tuple[Array, Pullback]:
        """The slope, and its pullback to `y` and to the `wanted` parameters."""
        rhs = rhs or self.ode.rhs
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
