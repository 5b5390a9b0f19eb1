"""`Experiment`: measurements, and how the model was run to get them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rkadjoint._fit.columns import Columns
from rkadjoint._fit.numbers import Arrangement, Floats, read_numbers


class Experiment:
    """One run of the model, and what was measured along it.

    Its functions take `p`, a dict of the parameters and the constants, as `f(t, y, p)` does.

    Args:
        times: When the data were taken, in any order and with any repeats. Infinity stands for the
            steady state.
        data: The measurements, laid out like the result of `observe` with a leading axis of times.
            NaN marks a gap. A dict or a DataFrame may leave out what was not measured.
        y0: The state at `t0`: a number, an array or a dict of them, or a function `y0(p)`.
        t0: The time at which the run starts.
        observe: `observe(t, y, p)` is what is measured at one time: a number, an array or a dict.
            By default it is the state.
        sigma: The standard deviation of the normal noise: a number, numbers laid out like `data`,
            or `sigma(prediction, p)`. The experiments that give None share one, which is estimated
            from their residuals.
        likelihood: `likelihood(prediction, data, p)` replaces the normal noise. It returns the
            negative log-likelihood of each measurement, or their sum. Like `sigma`, it is called
            with NumPy arrays that hold all the times at which something was measured.
        constants: What this experiment adds to `p`, such as its dose. A constant that is one of
            the fit's `Parameter` objects stands for that parameter.
        events: As for `solve`, such as doses.
        settle: Constants under which the model first runs from `y0` to its steady state, without
            the events. The experiment then starts from there. They may replace any entry of `p`.
        name: What tables, plots and messages call it. By default that is its position.
        offset: A constant that is added to the negative log-likelihood. If `data` are logarithms,
            their sum makes it that of the measurements themselves.
    """

    def __init__(
        self,
        times: Any,
        data: Any,
        *,
        y0: Any,
        t0: float = 0.0,
        observe: Callable[..., Any] | None = None,
        sigma: Any = None,
        likelihood: Callable[..., Any] | None = None,
        constants: Mapping[Any, Any] | None = None,
        events: Any = None,
        settle: Mapping[Any, Any] | None = None,
        name: str | None = None,
        offset: float = 0.0,
    ) -> None:
        self.name = None if name is None else str(name)
        who = "An experiment" if name is None else f"Experiment {name}"
        self.t0 = _read_number(f"{who}: t0", t0)
        self.offset = _read_number(f"{who}: offset", offset)
        self.times = read_times(f"{who}: times", times, self.t0)
        self.data = _read_data(who, data, len(self.times))
        self.y0 = y0
        self.observe = _optional_function(who, "observe", observe, "t, y, p")
        self.likelihood = _optional_function(who, "likelihood", likelihood, "prediction, data, p")
        if sigma is not None and likelihood is not None:
            raise ValueError(f"{who}: sigma and likelihood both describe the noise. Give one.")
        self.sigma = (
            sigma if sigma is None or callable(sigma) else _read_sigma(who, sigma, self.data)
        )
        self.constants = _read_constants(who, "constants", {} if constants is None else constants)
        self.events = events
        self.settle = None if settle is None else _read_constants(who, "settle", settle)
        self._axis_labels = "time", ""

    @classmethod
    def from_table(
        cls, table: Any, *, time: Any, data: Any, by: Any = None, **options: Any
    ) -> list["Experiment"]:
        """Make experiments from a long table, which has a row for each time of each experiment.

        The other columns that are constant within an experiment become its `constants`.

        Args:
            table: A pandas DataFrame, or a dict of columns.
            time: The column of the times.
            data: The column of the measurements. With a list of columns, `observe` returns an
                array or a dict of those names. A dict maps the names that it returns to columns.
            by: The column, or a list of them, whose values tell the experiments apart. They come
                in the order in which they first appear.
            **options: Those of `Experiment`. `sigma` and `t0` may also name a column.
        """
        columns = Columns(table)
        by = [] if by is None else _as_list(by)
        data_columns = list(data.values()) if isinstance(data, Mapping) else _as_list(data)
        others = [name for name in columns.names if name not in (time, *data_columns)]
        experiments = []
        for key, rows in columns.groups(by).items():
            name = ", ".join(f"{column}={value}" for column, value in zip(by, key, strict=True))
            own: dict[str, Any] = {"name": name or None, **options}
            who = "The table" if own["name"] is None else f"Experiment {own['name']}"
            if isinstance(data, Mapping):
                measured: Any = {key: columns.numbers(who, x, rows) for key, x in data.items()}
            elif isinstance(data, list):
                measured = {column: columns.numbers(who, column, rows) for column in data}
            else:
                measured = columns.numbers(who, data, rows)
            if isinstance(own.get("sigma"), str):
                own["sigma"] = columns.numbers(who, own["sigma"], rows)
                if isinstance(measured, dict):
                    own["sigma"] = dict.fromkeys(measured, own["sigma"])
            if isinstance(own.get("t0"), str):
                own["t0"] = columns.numbers(who, own["t0"], rows)[0]
            own["constants"] = {**columns.constants(others, rows), **(own.get("constants") or {})}
            times = columns.numbers(who, time, rows)
            t0 = _read_number(f"{who}: t0", own.get("t0", 0.0))
            read_times(f"{who}: the column {time!r}", times, t0)
            experiment = cls(times, measured, **own)
            experiment._axis_labels = str(time), "" if isinstance(measured, dict) else str(data)
            experiments.append(experiment)
        return experiments

    def __repr__(self) -> str:
        name = "" if self.name is None else f" {self.name}"
        return f"<Experiment{name} with {len(self.times)} times>"


def arrangement_of_data(data: Any) -> Arrangement:
    """Return the arrangement of the data at one time."""
    keys, shapes = Arrangement.of(data)
    return Arrangement(keys, tuple(shape[1:] for shape in shapes))


def read_times(what: str, times: Any, t0: float) -> Floats:
    """Return checked times as a vector. `what` opens any message."""
    times = read_numbers(what, times)
    if times.ndim > 1:
        raise ValueError(f"{what} has the shape {times.shape}. Give a vector.")
    times = np.atleast_1d(times)
    if not times.size:
        raise ValueError(f"{what} is empty, so there are no data. Give at least one time.")
    if np.isnan(times).any():
        raise ValueError(f"{what} holds NaN. Drop the rows that have no time.")
    if times.min() < t0:
        raise ValueError(
            f"{what} holds {times.min():g}, which is before the start t0 = {t0:g}. "
            "Give an earlier t0, or drop that row."
        )
    return times


def broadcast_to_data(value: Any, data: Any) -> Floats:
    """Spread a number, an array or a dict over the measurements, as an array `(times, size)`.

    Raises:
        ValueError: It does not fit the data. KeyError for a dict that lacks one of their keys.
    """
    arrangement = arrangement_of_data(data)
    arrays = arrangement.entries(data)
    count = len(arrays[0])
    if arrangement.keys is not None and not hasattr(value, "keys"):
        is_by_column = np.ndim(value) == 2 or np.shape(value) not in ((), (count,))
        if is_by_column:
            return np.broadcast_to(np.asarray(value, float), (count, arrangement.size))
        value = dict.fromkeys(arrangement.keys, value)
    spread = map(np.broadcast_to, arrangement.entries(value), map(np.shape, arrays))
    return arrangement.pack(arrangement.assemble(list(spread)), (count,))


def _read_number(what: str, given: Any) -> float:
    number = read_numbers(what, given)
    if number.ndim or not np.isfinite(number):
        raise ValueError(f"{what} is {given!r}. Give one finite number.")
    return float(number)


def _read_data(who: str, data: Any, count: int) -> Any:
    """Return the measurements as an array or a dict of arrays, each with a row for each time."""
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        return _read_measurements(f"{who}: data", data, count)
    if not len(data.keys()):
        raise ValueError(f"{who}: data has no columns, so there is nothing to fit.")
    return {
        key: _read_measurements(f"{who}: the data column {key!r}", column, count)
        for key, column in data.items()
    }


def _read_measurements(what: str, given: Any, count: int) -> Floats:
    array = np.atleast_1d(read_numbers(what, given))
    if len(array) != count:
        remedy = "Transpose it" if array.shape[-1] == count else "Fill any gaps with NaN"
        raise ValueError(
            f"{what} has the shape {array.shape}, but there are {count} times. "
            f"{remedy}, so that it has a row for each time."
        )
    if np.isinf(array).any():
        raise ValueError(f"{what} holds infinity, perhaps the log of 0. Write NaN for a gap.")
    return array


def _read_sigma(who: str, sigma: Any, data: Any) -> Any:
    """Return given standard deviations laid out like the data."""
    arrangement = arrangement_of_data(data)
    if isinstance(sigma, Mapping) or (arrangement.keys and hasattr(sigma, "columns")):
        sigma = {key: read_numbers(f"{who}: sigma of {key!r}", x) for key, x in sigma.items()}
    else:
        sigma = read_numbers(f"{who}: sigma", sigma)
    try:
        spread = broadcast_to_data(sigma, data)
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"{who}: sigma is {Arrangement.of(sigma).describe()}, but data is "
            f"{Arrangement.of(data).describe()}. Give one number, or one for each measurement."
        ) from None
    used = spread[~np.isnan(arrangement.pack(data, spread.shape[:1]))]
    is_valid = (used > 0) & np.isfinite(used)
    if not is_valid.all():
        raise ValueError(f"{who}: sigma holds {used[~is_valid][0]:g}. Give positive numbers.")
    return arrangement.unpack(spread)


def _read_constants(who: str, name: str, constants: Any) -> dict[Any, Any]:
    if not hasattr(constants, "items"):
        raise TypeError(f"{who}: {name} is {constants!r}. Give a dict, such as {{'dose': 5.0}}.")
    return dict(constants.items())


def _optional_function(who: str, name: str, value: Any, arguments: str) -> Any:
    if value is not None and not callable(value):
        raise TypeError(f"{who}: {name} is {value!r}. Give a function {name}({arguments}).")
    return value


def _as_list(names: Any) -> list[Any]:
    return names if isinstance(names, list) else [names]
