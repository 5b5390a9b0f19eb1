"""The options that say how far a solve is to be trusted, and how long it may take."""

from collections.abc import Mapping
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from rkadjoint._plan.arguments.checks import flag
from rkadjoint._plan.arguments.layout import FlatLayout
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._typing import Mask

STEPS_TO_ESTIMATE = 4
"""The factor on the default `max_steps` that leaves room for the repeat of `estimate_error`."""
STEPS_TO_REFINE = 16
"""The factor that leaves room for the repeats of `error_control="global"`."""


def read_estimate_error(given: Mapping[str, Any], stepping: str) -> bool:
    """Read `estimate_error`, and refuse steps that cannot be refined as the options ask."""
    estimates = flag(given, "estimate_error", False)
    if estimates and stepping == "grid":
        raise ValueError(
            "estimate_error is True, but grid fixes the steps, so they cannot be refined. "
            "Give dt, or omit grid for adaptive steps."
        )
    if given.get("error_control") == "global" and stepping != "adaptive":
        raise ValueError(
            f"error_control is 'global', but {stepping} fixes the steps. Omit one of them."
        )
    return estimates


def room_for_repeats(given: Mapping[str, Any]) -> int:
    """The factor on the default `max_steps` for the repeats that the options ask for."""
    if given.get("error_control") == "global":
        return STEPS_TO_REFINE
    return STEPS_TO_ESTIMATE if given.get("estimate_error") else 1


def read_time_limit(given: Any) -> float | None:
    """Read `time_limit`, as seconds or None."""
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, Real):
        raise TypeError(f"time_limit is {given!r}. Give a number of seconds.")
    if not float(given) > 0:
        raise ValueError(f"time_limit is {given!r}. Give a positive number of seconds.")
    return None if given == inf else float(given)


def read_nonnegative(given: Mapping[str, Any], layout: FlatLayout) -> Mask:
    """Read `nonnegative`, as the positions of those components in the flat state."""
    value = given.get("nonnegative")
    if value is None or value is False:
        return ()
    if any(layout.adapter.xp.isdtype(dtype, "complex floating") for dtype in layout.dtypes):
        raise ValueError("nonnegative is given, but y0 is complex. Omit it.")
    if given.get("mass") is not None:
        raise ValueError(
            "nonnegative is given with mass, but a slope can be held at zero only without one. "
            "Divide f by a regular mass. In a DAE, solve for the logarithms."
        )
    if isinstance(value, bool | np.bool):
        return tuple(range(layout.size)) if value else ()
    try:
        pairs = zip(layout.leaves_like(value), layout.shapes, strict=True)
        flags = [np.broadcast_to(_as_flags(layout, leaf), shape).ravel() for leaf, shape in pairs]
    except ValueError as error:
        raise ValueError(
            f"nonnegative is {value!r}, which does not match y0, of {layout.describe()}. "
            "Give True, or a True or False for each component."
        ) from error
    return tuple(np.flatnonzero(np.concatenate(flags)).tolist())


def _as_flags(layout: FlatLayout, leaf: Any) -> Any:
    """A leaf of the mask as a NumPy array of truth values."""
    flags = values_of(layout.adapter, leaf) if layout.adapter.owns(leaf) else np.asarray(leaf)
    if flags is None or flags.dtype != bool:
        raise TypeError(
            f"nonnegative holds {leaf!r}. Give True or False for each component, as known values "
            "rather than as indices."
        )
    return flags
