"""`compare`."""

import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rkadjoint._compare.table import Comparison, Row
from rkadjoint._contract import registry
from rkadjoint._contract.adapter import Adapter
from rkadjoint._derivatives.modes.differentiate import MODES
from rkadjoint._plan.arguments.checks import one_of, positive_integer
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.arguments.options import refuse_unknown
from rkadjoint._results import Sensitivities
from rkadjoint._sensitivities import OWN_OPTIONS, sensitivities

Arguments = tuple[Any, Any, Any, Any]
"""`f`, `t_span`, `y0` and `params`."""

NATIVE = "native"
"""Stands among the backends for the native engine, on NumPy arrays."""

_TIGHT: dict[str, Any] = {"method": "dop853", "rtol": 1e-11, "atol": 1e-13, "max_steps": 200_000}
_AGREEMENT = 1e-9
_DEFINING = ("cost", "wrt", "t_eval", "jumps")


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
    for name in options.keys() & {"backend", "mode"}:
        raise TypeError(f"compare takes {name}s, not {name}.")
    if "engine" in options:
        raise TypeError(f"compare takes no engine. List {NATIVE!r} in backends instead.")
    refuse_unknown(
        {k: v for k, v in options.items() if k not in OWN_OPTIONS}, ("backends", "modes", "repeats")
    )
    chosen_modes = [one_of("modes", mode, MODES) for mode in _listed(modes)]
    chosen = contestants() if backends is None else _listed(backends)
    arguments = f, t_span, _in_numpy(y0), _in_numpy(params)
    options = {
        k: _in_numpy(v) if k in ("t_eval", "grid", "atol") else v for k, v in options.items()
    }
    repeats = positive_integer("repeats", repeats)
    measured = [
        _measure(arguments, backend, mode, repeats, options)
        for backend in chosen
        for mode in chosen_modes
    ]

    working = dict.fromkeys(adapter for _, adapter, _ in measured if adapter)
    reference, fallback_reason = _reference(arguments, working, options)
    rows = []
    for fields, _, derivatives in measured:
        if derivatives is not None and reference is not None:
            scale = np.abs(reference).max(initial=0) or 1
            fields["error"] = float(np.abs(derivatives - reference).max(initial=0) / scale)
        elif derivatives is not None:
            fields["note"] = f"no reference: {fallback_reason}"
        rows.append(Row(**fields))
    return Comparison(tuple(rows))


def contestants() -> list[str]:
    return [*registry.backend_names(), NATIVE]


def _listed(value: Any) -> list[Any]:
    return [value] if isinstance(value, str | Adapter) else list(value)


def _map_arrays(adapter: Adapter, function: Callable[[Any], Any], tree: Any) -> Any:
    leaves, structure = adapter.conversions.flatten(tree)
    return structure.unflatten(
        [function(leaf) if hasattr(leaf, "dtype") else leaf for leaf in leaves]
    )


def _in_numpy(tree: Any) -> Any:
    def convert(array: Any) -> Any:
        return values_of(registry.choose(None, [("an argument", array)]), array)

    return _map_arrays(registry.load(registry.NUMPY_BACKEND), convert, tree)


def _converted(adapter: Adapter, arguments: Arguments, double: bool) -> Arguments:
    def convert(array: Any) -> Any:
        floating = array.dtype.kind in "fc"
        dtype = np.promote_types(array.dtype, np.float64) if double else array.dtype
        return (
            adapter.conversions.asarray(array, adapter.conversions.dtype(dtype), None)
            if floating
            else array
        )

    f, t_span, y0, params = arguments
    return f, t_span, _map_arrays(adapter, convert, y0), _map_arrays(adapter, convert, params)


def _as_vector(adapter: Adapter, result: Sensitivities) -> Any:
    """In an order that does not depend on how the backend orders the keys of a dict."""

    def ordered(tree: Any) -> list[Any]:
        if isinstance(tree, dict):
            tree = [tree[key] for key in sorted(tree, key=str)]
        if isinstance(tree, tuple | list):
            return [array for part in tree for array in ordered(part)]
        return [values_of(adapter, leaf).ravel() for leaf in adapter.conversions.flatten(tree)[0]]

    parts = ordered((result.d_y0, result.d_params, result.d_t0, result.d_t1, result.d_t_eval))
    return np.concatenate([np.zeros(0), *parts])


def _one_line(error: BaseException | Warning) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


def _measure(
    arguments: Arguments, backend: str | Adapter, mode: str, repeats: int, options: dict[str, Any]
) -> tuple[dict[str, Any], Adapter | None, Any]:
    """The fields of a row and, if it ran, its adapter and its derivatives."""
    fields: dict[str, Any] = {"backend": getattr(backend, "name", backend), "mode": mode}
    options = {k: v for k, v in options.items() if k != "bump" or mode == "finite_difference"}
    options["engine"] = NATIVE if backend == NATIVE else "framework"
    try:
        adapter, seconds = registry.choose(None if backend == NATIVE else backend, ()), []
        with adapter.conversions.double_precision(), warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            converted = _converted(adapter, arguments, False)
            for _ in range(1 + repeats):
                start = time.perf_counter()
                result = sensitivities(*converted, backend=adapter, mode=mode, **options)
                # An asynchronous backend has finished once its values can be read.
                _map_arrays(adapter, adapter.to_numpy, (result.value, result.d_y0, result.d_params))
                seconds.append(time.perf_counter() - start)
            derivatives = _as_vector(adapter, result)
    except Exception as error:
        return {**fields, "note": _one_line(error)}, None, None
    fields.update(
        first_call=seconds[0], steady=min(seconds[1:]), steps=result.solution.stats.accepted
    )
    if warned:
        fields["note"] = str(warned[0].message).splitlines()[0]
    return fields, adapter, derivatives


def _reference(
    arguments: Arguments, adapters: Iterable[Adapter], options: dict[str, Any]
) -> tuple[Any, str]:
    defining = {name: options[name] for name in _DEFINING if name in options}
    fallback_reason = ""
    for adapter in adapters:
        try:
            with adapter.conversions.double_precision():
                return _converged(adapter, _converted(adapter, arguments, True), defining), ""
        except Exception as error:
            fallback_reason = _one_line(error)
    return None, fallback_reason


def _converged(adapter: Adapter, arguments: Arguments, defining: dict[str, Any]) -> Any:
    """Tight steps for the state will do if halving them changes nothing, and cost far less."""

    def tightly(**options: Any) -> Sensitivities:
        options = {**_TIGHT, **defining, **options}
        return sensitivities(*arguments, backend=adapter, **options)

    first = tightly(error_control="state")
    grid = values_of(adapter, first.solution.grid)
    halved = np.insert(grid, range(1, len(grid)), (grid[:-1] + grid[1:]) / 2)
    coarse, fine = _as_vector(adapter, first), _as_vector(adapter, tightly(grid=halved))
    if np.abs(fine - coarse).max(initial=0) <= _AGREEMENT * np.abs(fine).max(initial=0):
        return fine
    return _as_vector(adapter, tightly(error_control="sensitivity"))
