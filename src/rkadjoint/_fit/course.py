"""One experiment, checked against the model and the parameters."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import rkadjoint
from rkadjoint._fit.binding import Setting, function_key, names_in, plain_p
from rkadjoint._fit.dynamics import listed_events, takes_p
from rkadjoint._fit.experiment import Experiment, arrangement_of_data
from rkadjoint._fit.numbers import Arrangement, Flags, Floats, Indices, read_numbers
from rkadjoint._fit.parameter import Parameter, ParameterSpace, Unknown


class Reads(NamedTuple):
    """The names of `p` that the model with its events and `y0`, and that `observe`, have read."""

    dynamics: Any
    observe: Any


@dataclass(frozen=True, eq=False)
class Course:
    """The time course of one experiment, and which of its predictions are wanted.

    Attributes:
        name: What messages call the experiment.
        experiment: The experiment.
        setting: Its `p`.
        settling: Its `p` on the way to the steady state at which it starts, or None.
        start: Its flat `y0` at the guess, of shape `(n,)`.
        y0: The function of `p` that gives the start, if that depends on free parameters.
        state: The arrangement of the state.
        observed: The arrangement of the result of `observe`.
        columns: Where each of the data's `m` numbers at one time lies in that result.
        times: Of shape `(times,)`.
        wanted: Of shape `(times, m)`.
    """

    name: str
    experiment: Experiment
    setting: Setting
    settling: Setting | None
    start: Floats
    y0: Callable[..., Any] | None
    state: Arrangement
    observed: Arrangement
    columns: Indices
    times: Floats
    wanted: Flags

    def program_key(self) -> Hashable:
        """Return what must be equal in the courses of one batch, beside their settings."""
        experiment = self.experiment
        return (
            function_key(self.y0),
            function_key(experiment.observe),
            tuple(map(_event_key, listed_events(experiment.events))),
            experiment.t0,
            self.state,
            self.observed,
            self.settling is None,
            bool(np.isinf(self.times).any()),
        )


@contextmanager
def blaming(name: str, part: str) -> Iterator[None]:
    """Add a note that names the experiment to an error in one of its functions."""
    try:
        yield
    except Exception as error:
        error.add_note(f"This happened in {part} of experiment {name}.")
        raise


def read_course(
    f: Callable[..., Any],
    experiment: Experiment,
    position: int | None,
    space: ParameterSpace,
    reads: Reads,
) -> Course:
    """Try an experiment's functions out at the guess, and add the names that they read to `reads`.

    `position` is that of the experiment in the fit, or None if it is no part of it.
    """
    name = experiment.name or ("to predict" if position is None else str(position))
    parameters = space.setting(position)
    for constant in experiment.constants.keys() & parameters.keys():
        raise ValueError(
            f"Experiment {name} has a constant {constant!r}, which is also a parameter. "
            "Rename or drop one of them."
        )
    setting = parameters | _resolved(name, experiment.constants, space, parameters)
    settling = None
    if experiment.settle is not None:
        settling = setting | _resolved(name, experiment.settle, space, parameters)
    guess = space.linear(space.nominal)

    y0, is_free = _first_state(name, experiment.y0, settling or setting, guess, reads)
    state = Arrangement.of(y0)
    t0 = np.float64(experiment.t0)
    with np.errstate(all="ignore"):
        with blaming(name, "f"):
            for own in filter(None, (setting, settling)):
                _call(f, t0, y0, plain_p(own, guess, reads.dynamics))
        with blaming(name, "the events"):
            for event in listed_events(experiment.events):
                _try_out(name, event, t0, y0, plain_p(setting, guess, reads.dynamics))
        observed = state
        if experiment.observe is not None:
            with blaming(name, "observe"):
                p = plain_p(setting, guess, reads.observe)
                observed = Arrangement.of(_call(experiment.observe, t0, y0, p))

    measured = arrangement_of_data(experiment.data)
    wanted = ~np.isnan(measured.pack(experiment.data, experiment.times.shape))
    return Course(
        name,
        experiment,
        setting,
        settling,
        state.pack(y0),
        experiment.y0 if is_free else None,
        state,
        observed,
        _columns(name, measured, observed, experiment.observe is None),
        experiment.times,
        wanted,
    )


def _resolved(
    name: str, constants: Mapping[Any, Any], space: ParameterSpace, parameters: Setting
) -> dict[Any, Any]:
    """Return the constants, with each `Parameter` among them as the experiment sees that."""
    resolved = dict(constants)
    for constant, value in constants.items():
        if not isinstance(value, Parameter):
            continue
        owners = [key for key in parameters if space.parameters[key] is value]
        if len(owners) != 1:
            raise ValueError(
                f"Experiment {name} has a Parameter as its constant {constant!r}, which params "
                f"holds {len(owners)} times. Put that very object in params, under one name."
            )
        resolved[constant] = parameters[owners[0]]
    return resolved


def _first_state(
    name: str, y0: Any, setting: Setting, guess: Floats, reads: Reads
) -> tuple[Any, bool]:
    """Return `y0` at the guess, and whether it depends on free parameters."""
    is_free = False
    if callable(y0):
        read: set[Any] = set()
        with blaming(name, "y0"):
            y0 = y0(plain_p(setting, guess, read))
        is_free = any(type(setting[key]) is Unknown for key in names_in(setting, read))
        if is_free:
            reads.dynamics.update(read)
    what = f"Experiment {name}: y0"
    if isinstance(y0, Mapping):
        y0 = {key: read_numbers(what, entry)[()] for key, entry in y0.items()}
    else:
        y0 = read_numbers(what, y0)[()]
    flat = Arrangement.of(y0).pack(y0)
    if not flat.size or not np.isfinite(flat).all():
        raise ValueError(f"{what} is {y0!r}. Give the initial state, in finite numbers.")
    return y0, is_free


def _call(function: Any, t: Any, y: Any, p: Any) -> Any:
    """Call a function of the time and the state, on a copy of that."""
    arrangement = Arrangement.of(y)
    y = arrangement.unpack_recorded(arrangement.pack(y).copy())
    return function(t, y, p) if takes_p(function) else function(t, y)


def _try_out(name: str, event: Any, t: Any, y: Any, p: Any) -> None:
    """Call the functions of an event, to see what they read. The solve itself checks them."""
    if isinstance(event, rkadjoint.Scheduled):
        if callable(event.times):
            event.times(p)
        attempts = [lambda t, y, p: event.action(t, y, p, 0)]
    elif event.terminal:
        raise ValueError(
            f"Experiment {name} has a terminal event, after which the model predicts nothing. "
            "Let it go on, with an action that brings it to rest."
        )
    else:
        attempts = [event.condition, event.action, lambda t, y, p: event.action(t, y, p, 0)]
    for attempt in filter(None, attempts):
        try:
            _call(attempt, t, y, p)
        except (TypeError, IndexError, ArithmeticError, ValueError):
            # It has another signature, or does not suit this state. A missed read costs only time.
            continue


def _event_key(event: Any) -> Hashable:
    if isinstance(event, rkadjoint.Scheduled):
        is_function = callable(event.times)
        times = function_key(event.times) if is_function else np.asarray(event.times).tobytes()
        return times, function_key(event.action)
    return tuple(function_key(x) if callable(x) else repr(x) for x in vars(event).values())


def _columns(name: str, measured: Arrangement, observed: Arrangement, is_state: bool) -> Indices:
    """Return where each number of the data at one time lies in what is observed."""
    source = "the state, which is observed by default, is" if is_state else "observe returns"
    problem = f"Experiment {name}: at each time the data are {measured.describe()}"
    positions = observed.unpack(np.arange(observed.size))
    if measured.keys is not None and observed.keys is not None:
        for key, shape in zip(measured.keys, measured.shapes, strict=True):
            if key not in positions or not _same_shape(positions[key].shape, shape):
                raise ValueError(
                    f"{problem}, but {source} {observed.describe()}. Make them agree on {key!r}."
                )
        return np.concatenate([positions[key] for key in measured.keys], axis=None)
    # Columns stand for the entries of a vector in their order, and one number needs no name.
    shape = measured.shapes[0] if measured.keys is None else (measured.size,)
    fits = observed.keys is None and _same_shape(observed.shapes[0], shape)
    if fits or measured.size == observed.size == 1:
        return np.arange(observed.size)
    raise ValueError(
        f"{problem}, but {source} {observed.describe()}. "
        "Give an observe(t, y, p) that returns what was measured, laid out like the data."
    )


def _same_shape(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Return whether two shapes are equal but for axes of length 1."""
    return [n for n in one if n != 1] == [n for n in other if n != 1]
