"""`compare`, which times one model on several backends and in several modes."""

import inspect
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from importlib.metadata import entry_points
from numbers import Integral
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np
from numpy.typing import NDArray

import rkadjoint as rka
from rkadjoint._compare.arrays import Positional, derivatives_of, in_numpy, map_arrays
from rkadjoint._compare.reference import accurate_derivatives
from rkadjoint._compare.table import Comparison, Row
from rkadjoint.backend import Adapter, find_adapter

NATIVE = "native"
"""The name that stands among the backends for the native engine, on NumPy arrays."""

TRIVIAL = Positional(lambda t, y: 0 * y, (0.0, 1.0), 1.0, None)
"""A problem that costs nothing, on which rkadjoint checks a name before anything is timed."""


class _Measurement(NamedTuple):
    """A row without its error and, if it ran, its adapter and its derivatives as one vector."""

    row: Row
    adapter: Adapter | None = None
    derivatives: NDArray[Any] | None = None


def compare(
    f: Callable[..., Any],
    t_span: Any,
    y0: Any,
    params: Any = None,
    *,
    backends: str | Iterable[str | Adapter] | None = None,
    modes: str | Iterable[str] = "adjoint",
    repeats: int = 3,
    **options: Any,
) -> Comparison:
    """Time `sensitivities` of one model on several backends and in several modes.

    Write `f` with `namespace`, or with operators alone, so that it runs on each backend. The other
    arguments are those of `sensitivities`, and arrays are converted for each backend.

    Args:
        backends: Names or adapters; by default, all that are registered, and `"native"`. A
            backend's row runs that framework's own AD, and `"native"` is the native engine.
        modes: Values of `mode`.
        repeats: The steady time is the least of this many calls after the first.

    Returns:
        A table that prints well. Iterating over it gives rows with `backend`, `mode`, `first_call`
        and `steady` (in seconds), `steps`, `error` and `note`. The error is the largest in any
        derivative, over the largest derivative, against DOP853 in double precision, which is good
        to about 1e-11. A backend that is missing or fails has None for figures, and a note on why.
    """
    chosen_modes = _listed(modes)
    _check_arguments(chosen_modes, repeats, options)
    arguments = Positional(f, t_span, in_numpy(y0), in_numpy(params))
    for name in options.keys() & {"t_eval", "grid", "atol"}:
        options[name] = in_numpy(options[name])
    measurements = [
        _measure(arguments, backend, mode, repeats, options)
        for backend in (contestants() if backends is None else _listed(backends))
        for mode in chosen_modes
    ]
    return Comparison(tuple(_with_errors(measurements, arguments, options)))


def contestants() -> list[str]:
    """The names of all registered backends, and of the native engine."""
    return [*sorted(entry_points(group="rkadjoint.backends").names), NATIVE]


def _listed(value: Any) -> list[Any]:
    return [value] if isinstance(value, str | Adapter) else list(value)


def _check_arguments(modes: list[str], repeats: int, options: Mapping[str, Any]) -> None:
    """Raise for a mistake in the call, which would otherwise be a note in every row."""
    for name in ("backend", "mode"):
        if name in options:
            raise TypeError(f"compare takes {name}s, not {name}.")
    if "engine" in options:
        raise TypeError(f"compare takes no engine. List {NATIVE!r} in backends instead.")
    if isinstance(repeats, bool) or not isinstance(repeats, Integral):
        raise TypeError(f"repeats is {repeats!r}. Give a whole number.")
    if repeats < 1:
        raise ValueError(f"repeats is {repeats}. Give a positive number.")

    (shared_options,) = get_args(get_type_hints(rka.solve)["options"])
    known = {*shared_options.__annotations__, *inspect.signature(rka.sensitivities).parameters}
    unknown = {name: value for name, value in options.items() if name not in known}
    for mode in modes:
        try:
            rka.sensitivities(*TRIVIAL, mode=mode, engine="framework", dt=1.0, **unknown)
        except ValueError as error:
            raise ValueError(str(error).replace("mode is", "modes is", 1)) from None


def _measure(
    arguments: Positional,
    backend: str | Adapter,
    mode: str,
    repeats: int,
    options: Mapping[str, Any],
) -> _Measurement:
    """Time one mode on one backend. If that fails, the row says why."""
    row = Row(backend if isinstance(backend, str) else backend.name, mode)
    options = {**options, "mode": mode, "engine": NATIVE if backend == NATIVE else "framework"}
    if mode != "finite_difference":
        options.pop("bump", None)
    seconds = []
    try:
        adapter = find_adapter(None if backend == NATIVE else backend)
        with adapter.conversions.double_precision(), warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            converted = arguments.on(adapter)
            for _ in range(1 + repeats):
                start = time.perf_counter()
                result = rka.sensitivities(*converted, backend=adapter, **options)
                # An asynchronous backend has finished once its values can be read.
                map_arrays(adapter, adapter.to_numpy, (result.value, result.d_y0, result.d_params))
                seconds.append(time.perf_counter() - start)
            derivatives = derivatives_of(adapter, result)
    except Exception as error:
        return _Measurement(replace(row, note=_one_line(error)))
    row = replace(
        row,
        first_call=seconds[0],
        steady=min(seconds[1:]),
        steps=result.solution.stats.accepted,
        note=str(warned[0].message).splitlines()[0] if warned else "",
    )
    return _Measurement(row, adapter, derivatives)


def _with_errors(
    measurements: list[_Measurement], arguments: Positional, options: Mapping[str, Any]
) -> list[Row]:
    """The rows, with their errors against the first backend that can give a reference."""
    failure = ""
    working = dict.fromkeys(x.adapter for x in measurements if x.adapter is not None)
    for adapter in working:
        try:
            reference = accurate_derivatives(adapter, arguments, options)
        except Exception as error:
            failure = _one_line(error)
        else:
            return [_with_error(measurement, reference) for measurement in measurements]
    note = f"no reference: {failure}"
    return [x.row if x.derivatives is None else replace(x.row, note=note) for x in measurements]


def _with_error(measurement: _Measurement, reference: NDArray[Any]) -> Row:
    if measurement.derivatives is None:
        return measurement.row
    error = np.abs(measurement.derivatives - reference).max(initial=0)
    largest = np.abs(reference).max(initial=0)
    return replace(measurement.row, error=float(error / largest if largest > 0 else error))


def _one_line(error: Exception) -> str:
    first_line, _, _ = str(error).partition("\n")
    return f"{type(error).__name__}: {first_line}"
