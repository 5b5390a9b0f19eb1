"""The options of a solve, once they have been checked."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from rkadjoint._contract.loops import Loops
from rkadjoint._problem.mass import Mass
from rkadjoint._typing import Array, Mask, Scalar


@dataclass(frozen=True)
class Options:
    """The options that shape the program. The docstring of `solve` describes most of them."""

    method: Any
    """A `Tableau`, or other data from which `method_of` makes a `Method`."""
    mass: Mass | None
    controller: Any = field(compare=False)
    stepping: Literal["adaptive", "dt", "grid"]
    max_steps: int = field(compare=False)
    """The most steps to try. A program reads that from the `Settings`, so as to serve others."""
    step_room: int
    """The largest `max_steps` that the program serves."""
    error_control: Literal["auto", "state", "sensitivity", "global"]
    checkpoints: Any
    compile: bool
    progress: bool
    check_finite: bool
    rtol_size: int
    atol_size: int
    """The numbers of entries that `rtol` and `atol` take among the `Settings`."""
    route: Literal["deferred", "per_stage"] | None
    """How parameters are pulled back. None chooses by shapes; tests and benchmarks force it."""
    steps_per_switch: int = 0
    """The steps that are added to `max_steps` each time that a switch is located."""
    estimates_error: bool = field(default=False, compare=False)
    """The option `estimate_error`, for which the same program runs twice."""
    nonnegative: Mask = ()
    """The positions of the components that stay at or above zero."""
    time_limit: float | None = None
    keeps_interpolant: bool = False
    """Whether the forward pass samples each step, for `sol.at`."""
    is_grid_tallied: bool = False
    """Whether the grid is padded to `max_steps`, which the last parameter gives by its shape."""

    @property
    def grid_size(self) -> int:
        """The length of the grid, where that is padded."""
        return 1 + (self.max_steps if self.is_grid_tallied else self.step_room)


class Settings(NamedTuple):
    """The numeric options, on the host, in the order in which `Inputs.settings` holds them."""

    dt: Scalar
    first_step: Scalar
    """The size of the first step, or 0 to estimate it."""
    max_step: Scalar
    max_steps: Scalar
    """The most steps to try, before switches add to them."""
    rtol: Array
    atol: Array
    grid: Array

    @staticmethod
    def of(loops: Loops, options: Options, vector: Array) -> "Settings":
        """Name the parts of the `vector` of settings."""
        vector = loops.to_host(vector)
        rtol_start = Settings._fields.index("rtol")
        atol_start = rtol_start + options.rtol_size
        grid_start = atol_start + options.atol_size
        return Settings(
            dt=loops.scalar(vector[0]),
            first_step=loops.scalar(vector[1]),
            max_step=loops.scalar(vector[2]),
            max_steps=loops.scalar(vector[3]),
            rtol=vector[rtol_start:atol_start],
            atol=vector[atol_start:grid_start],
            grid=vector[grid_start:],
        )


class Tolerance(NamedTuple):
    """The two tolerances. Each is a number, or a vector of the controlled components' own."""

    rtol: Array
    atol: Array

    @staticmethod
    def of(loops: Loops, settings: Settings, size: int) -> "Tolerance":
        """The tolerances of `size` components. Those beyond the user's state get the least."""

        def padded(given: Array) -> Array:
            if given.shape[0] == 1:
                return loops.scalar(given[0])
            appended = loops.host.broadcast_to(loops.host.min(given), (size - given.shape[0],))
            return loops.to_device(loops.host.concat([given, appended]), loops.real_dtype)

        return Tolerance(padded(settings.rtol), padded(settings.atol))

    @staticmethod
    def least(loops: Loops, settings: Settings) -> "Tolerance":
        """The tightest tolerances of any component, as two numbers."""
        rtol = loops.scalar(loops.host.min(settings.rtol))
        atol = loops.scalar(loops.host.min(settings.atol))
        return Tolerance(rtol, atol)

    def at(self, size: Array) -> Array:
        """The error that is allowed to components of that size."""
        return self.atol + self.rtol * size
