"""The options of a solve, once they have been checked."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from rkadjoint._contract.loops import Loops
from rkadjoint._problem.mass import Mass
from rkadjoint._typing import Array, Scalar


@dataclass(frozen=True)
class Options:
    """Those that shape the program."""

    method: Any
    """A `Tableau`, or other data from which `method_of` makes a `Method`."""
    mass: Mass | None
    controller: Any = field(compare=False)
    stepping: Literal["adaptive", "dt", "grid"]
    max_steps: int
    error_control: Literal["auto", "state", "sensitivity"]
    checkpoints: Any
    compile: bool
    progress: bool
    check_finite: bool
    rtol_size: int
    atol_size: int
    route: Literal["deferred", "per_stage"] | None
    """How parameters are pulled back. None chooses by shapes; tests and benchmarks force it."""


class Settings(NamedTuple):
    """The numeric ones, on the host, in the order in which `Inputs.settings` holds them."""

    dt: Scalar
    first_step: Scalar
    """0 to estimate it."""
    max_step: Scalar
    rtol: Array
    atol: Array
    grid: Array

    @staticmethod
    def of(loops: Loops, options: Options, vector: Array) -> "Settings":
        vector = loops.to_host(vector)
        dt, first_step, max_step = (loops.scalar(vector[i]) for i in range(3))
        atol = 3 + options.rtol_size
        grid = atol + options.atol_size
        return Settings(dt, first_step, max_step, vector[3:atol], vector[atol:grid], vector[grid:])


class Tolerance(NamedTuple):
    """Each is a number, or an array with an entry for each controlled component."""

    rtol: Any
    atol: Any

    @staticmethod
    def of(loops: Loops, settings: Settings, size: int) -> "Tolerance":
        """Components beyond the user's state get the least."""

        def padded(given: Array) -> Any:
            if given.shape[0] == 1:
                return loops.scalar(given[0])
            appended = loops.host.broadcast_to(loops.host.min(given), (size - given.shape[0],))
            return loops.to_device(loops.host.concat([given, appended]), loops.real_dtype)

        return Tolerance(padded(settings.rtol), padded(settings.atol))

    @staticmethod
    def least(loops: Loops, settings: Settings) -> "Tolerance":
        return Tolerance(*(loops.scalar(loops.host.min(x)) for x in (settings.rtol, settings.atol)))

    def at(self, size: Array) -> Array:
        return self.atol + self.rtol * size
