"""The keyword options that `solve` and `sensitivities` share."""

import sys
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from math import ceil, inf
from numbers import Integral
from typing import Any, Literal, TypeAlias, TypedDict

from rkadjoint import _memory
from rkadjoint._contract.adapter import Adapter
from rkadjoint._methods.catalogue import Auto, find_method, is_stiff
from rkadjoint._methods.tableau import Tableau
from rkadjoint._plan.arguments import trust
from rkadjoint._plan.arguments.checks import flag, one_of, positive_integer
from rkadjoint._plan.arguments.events import has_terminal_event
from rkadjoint._plan.arguments.layout import FlatLayout
from rkadjoint._plan.arguments.mass import read_mass
from rkadjoint._plan.arguments.numbers import Numbers, Precision, constant, joined
from rkadjoint._plan.arguments.times import NO_TIMES, Span, Times, read_grid
from rkadjoint._plan.arguments.tolerances import read_step_size, read_tolerances
from rkadjoint._problem.controllers import find_controller
from rkadjoint._problem.mass import Mass
from rkadjoint._problem.options import Options
from rkadjoint._reverse.checkpoints.disk import Disk, check_folder

DEFAULT_ENGINE = "auto"

DEFAULT_MAX_STEPS = 10_000
"""The adaptive steps that an explicit method may try, beside those that given times force."""

STIFF_MAX_STEPS = 40_000
"""The same for a stiff method. The derivatives of a relaxation oscillator take several times the
steps of its state."""

STEPS_PER_STOP = 200
"""What each known time, and each switch that is located, adds to the default `max_steps`. A dose
sets off a transient, which takes about 60 steps at the default tolerance."""
TRIALS_PER_SWITCH = 10
"""What each located switch adds to a `max_steps` that is given: the steps that land on it."""
LEAST_FORCED_STEPS = 4096
"""The least that the steps which given times force add to the default `max_steps`."""

BYTES_PER_TIME = 100
"""What Python spends on each time of a grid."""

Stepping: TypeAlias = Literal["adaptive", "dt", "grid"]


class SolveOptions(TypedDict, total=False):
    """The keyword options, which the docstring of `solve` describes."""

    method: str | Tableau
    mass: Any
    rtol: Any
    atol: Any
    dt: Any
    grid: Any
    first_step: Any
    max_step: Any
    max_steps: int | None
    controller: Any
    error_control: Literal["state", "sensitivity", "global"] | None
    estimate_error: bool
    nonnegative: Any
    time_limit: float | None
    t_eval: Any
    jumps: Any
    events: Any
    max_events: int | None
    dense_output: bool
    check_finite: bool
    checkpoints: Literal["auto", "stages", "steps"] | int | Disk
    engine: Literal["auto", "native", "framework"]
    args: tuple[Any, ...] | None
    batch: str | Collection[str] | None
    compile: bool | None
    backend: str | Adapter | None
    throw: bool
    progress: bool


_KNOWN = frozenset({*SolveOptions.__annotations__, "_route", "_values_only"})

_FOR_JACOBIANS = ("jac", "jac_sparsity", "lband", "uband")
"""SciPy's options that tell a solver of the Jacobian."""

_IN_OTHER_LIBRARIES = {
    "solver": "method",
    "saveat": "t_eval",
    "dt0": "first_step",
    "mass_matrix": "mass",
}
"""Our names for the options of other libraries."""


def refuse_unknown(given: Mapping[str, Any], also: Collection[str]) -> None:
    """Refuse any option that `solve` does not have. The message may suggest one in `also`."""
    unknown = [name for name in given if name not in _KNOWN]
    if not unknown:
        return
    name = unknown[0]
    if name in _FOR_JACOBIANS:
        raise TypeError(f"The option {name} is not needed: the Jacobian is derived. Omit it.")
    names = [*SolveOptions.__annotations__, *also]
    if name in _IN_OTHER_LIBRARIES:
        close = [_IN_OTHER_LIBRARIES[name]]
    else:
        close = get_close_matches(name, names, 1)
    guess = f" Did you mean {close[0]}?" if close else ""
    raise TypeError(f"The option {name} is unknown.{guess} The options are {', '.join(names)}.")


def read_engine(given: Mapping[str, Any]) -> str:
    """The engine that is asked for, by the options `engine` and `compile`."""
    engine = one_of("engine", given.get("engine", DEFAULT_ENGINE), ("auto", "native", "framework"))
    if flag(given, "compile", True):
        return engine
    if engine == "native":
        raise ValueError("engine is 'native', but compile is False. Omit one of them.")
    return "framework"


def read_options(
    given: Mapping[str, Any],
    precision: Precision,
    layout: FlatLayout,
    times: Times,
    more_steps: int,
) -> tuple[Options, Numbers]:
    """The options that shape the program, and the numbers of `Inputs.settings`.

    `more_steps` is what known times and events may add to the steps.
    """
    adapter = precision.adapter
    method = find_method(given.get("method", "dopri5"))
    stepping = _read_stepping(given, method)
    mass = read_mass(adapter, given.get("mass"), layout)
    method = _method_for_problem(method, stepping, mass, layout)

    rtol, atol = read_tolerances(given, precision, layout)
    dt = read_step_size(given, precision, "dt", inf)
    first_step = read_step_size(given, precision, "first_step", 0.0)
    max_step = read_step_size(given, precision, "max_step", inf)
    grid = read_grid(precision, given["grid"], times.span) if stepping == "grid" else NO_TIMES

    is_endless = times.span is not None and abs(times.span[1]) == inf
    if is_endless and not has_terminal_event(given.get("events")):
        raise ValueError(
            f"t_span is {times.span}, but no event is terminal, so the solve would never end. "
            "Give times that are finite, or an rka.Event with terminal=True."
        )
    fixed_steps = None
    if stepping == "grid":
        fixed_steps = grid.size
    elif stepping == "dt" and dt.known is not None and times.span is not None and not is_endless:
        fixed_steps = fixed_step_count(precision, float(dt.known[0]), times.span)
    forced_steps = times.output_count + more_steps
    max_steps = _read_max_steps(given, method, stepping, fixed_steps, forced_steps)

    options = Options(
        method=method,
        mass=mass,
        controller=find_controller(given.get("controller", "pi")),
        stepping=stepping,
        max_steps=max_steps,
        step_room=max_steps,
        error_control=_read_error_control(given.get("error_control")),
        checkpoints=_read_checkpoints(adapter, given.get("checkpoints", "auto")),
        compile=flag(given, "compile", adapter.registration.compiles_by_default),
        progress=flag(given, "progress", False),
        check_finite=flag(given, "check_finite", True),
        rtol_size=rtol.size,
        atol_size=atol.size,
        route=given.get("_route"),
        steps_per_switch=STEPS_PER_STOP if given.get("max_steps") is None else TRIALS_PER_SWITCH,
        estimates_error=trust.read_estimate_error(given, stepping),
        nonnegative=trust.read_nonnegative(given, layout),
        time_limit=trust.read_time_limit(given.get("time_limit")),
    )
    limit = constant(min(max_steps, sys.maxsize))
    return options, joined([dt, first_step, max_step, limit, rtol, atol, grid])


def _read_stepping(given: Mapping[str, Any], method: Any) -> Stepping:
    """What chooses the steps: the error estimate, `dt` or `grid`."""
    has_dt = given.get("dt") is not None
    has_grid = given.get("grid") is not None
    if has_dt and has_grid:
        raise ValueError("dt and grid are both given, and each fixes the steps. Give one of them.")
    if has_dt or has_grid:
        return "dt" if has_dt else "grid"
    if isinstance(method, Tableau) and method.b_embedded is None:
        raise ValueError(
            f"method is {method.name!r}, which has no error estimate to adapt its steps. "
            "Give dt or grid, or choose an adaptive method such as 'dopri5'."
        )
    return "adaptive"


def _method_for_problem(
    method: Any, stepping: Stepping, mass: Mass | None, layout: FlatLayout
) -> Any:
    """The method that runs, once it is clear that it suits the problem."""
    if not is_stiff(method):
        if mass is not None:
            raise ValueError("mass is given, which explicit methods lack. Give method='rodas5p'.")
        return method
    if layout.adapter.xp.isdtype(layout.dtype, "complex floating"):
        raise ValueError(
            f"method is {method!r}, but y0 is complex. Solve for its real and imaginary parts."
        )
    # Only adaptive steps of a plain ODE can be explicit at one time and stiff at another.
    if isinstance(method, Auto) and (stepping != "adaptive" or mass is not None):
        return method.stiff
    return method


def fixed_step_count(precision: Precision, dt: float, span: Span) -> int:
    """How many steps of size `dt` cover the span. Refuses a `dt` that is too small to take."""
    steps = abs(span[1] - span[0]) / dt
    what = f"dt is {dt}, which makes {steps:.3g} steps, and their times alone"
    _memory.require(steps * BYTES_PER_TIME, what, "Raise dt, or omit it for adaptive steps.")
    if steps > 1 and dt < precision.eps * max(map(abs, span)):
        raise ValueError(
            f"dt is {dt}, too small to change times like {max(span, key=abs)} in {precision.real}. "
            "Raise dt, measure time from t0, or use float64."
        )
    return ceil(steps)


def _read_max_steps(
    given: Mapping[str, Any],
    method: Any,
    stepping: Stepping,
    fixed_steps: int | None,
    forced_steps: int,
) -> int:
    """The most steps to try. `fixed_steps` is how many `dt` or `grid` makes, if that is known."""
    if fixed_steps is None:
        steps = STIFF_MAX_STEPS if is_stiff(method) else DEFAULT_MAX_STEPS
        steps += rounded_up(forced_steps, LEAST_FORCED_STEPS) if forced_steps else 0
    elif stepping == "dt":
        steps = rounded_up(fixed_steps + forced_steps, 1)
    else:
        steps = fixed_steps + forced_steps
    steps *= trust.room_for_repeats(given)
    if given.get("max_steps") is None:
        return steps
    limit = positive_integer("max_steps", given["max_steps"])
    return limit if fixed_steps is None else min(limit, steps)


def rounded_up(steps: int, least: int) -> int:
    """A power of two above `steps`, or `least`. So nearby counts share a compiled program."""
    return max(1 << steps.bit_length(), least)


def _read_error_control(given: Any) -> Literal["auto", "state", "sensitivity", "global"]:
    if given is None:
        return "auto"
    choices: tuple[Literal["state", "sensitivity", "global"], ...]
    choices = "state", "sensitivity", "global"
    return one_of("error_control", given, choices)


def _read_checkpoints(adapter: Adapter, given: Any) -> str | int | Disk:
    if isinstance(given, Disk):
        if adapter.registration.compiles_by_default:
            raise ValueError(
                f"checkpoints is a Disk, but backend {adapter.name!r} runs as one compiled "
                "program, which cannot write files. Give a number of states to keep in memory."
            )
        check_folder(given)
        return given
    if isinstance(given, Integral):
        return positive_integer("checkpoints", given)
    if not isinstance(given, str) or given not in ("auto", "stages", "steps"):
        raise ValueError(
            f"checkpoints is {given!r}. Give 'auto', 'stages', 'steps', a number of states, "
            "or rka.Disk(folder)."
        )
    return given
