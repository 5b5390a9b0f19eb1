"""The settings with which a computation is repeated, to see how far off it was."""

import numpy as np

from rkadjoint._methods.catalogue import Auto
from rkadjoint._problem.options import Options, Settings
from rkadjoint._typing import Array, Namespace, NumpyArray, Scalar

TIGHTER = 1 / 32
"""The factor on the tolerances. The repeat is then nearly exact, and takes twice the steps."""
LOOSER = 4.0
"""The factor where the precision or `max_steps` leaves no room for a tighter repeat."""
LEAST_ROUNDINGS = 8
"""The tightest `rtol` of a repeat, in roundings."""
STEP_RESERVE = 1.2
"""The factor by which a repeat may take more steps than its order predicts."""

_FIRST_TOLERANCE = Settings._fields.index("rtol")


def rtols_of(options: Options, settings: Array) -> Array:
    """The entries of `rtol` in the vector of settings."""
    return settings[_FIRST_TOLERANCE : _FIRST_TOLERANCE + options.rtol_size]


def atols_of(options: Options, settings: Array) -> Array:
    """The entries of `atol` in the vector of settings."""
    first = _FIRST_TOLERANCE + options.rtol_size
    return settings[first : first + options.atol_size]


def scaled(xp: Namespace, options: Options, settings: Array, factor: Scalar) -> Array:
    """The vector of settings, with both tolerances multiplied by `factor`."""
    end = _FIRST_TOLERANCE + options.rtol_size + options.atol_size
    tolerances = factor * settings[_FIRST_TOLERANCE:end]
    return xp.concat([settings[:_FIRST_TOLERANCE], tolerances, settings[end:]])


def with_shorter_steps(settings: NumpyArray, longest: float) -> NumpyArray:
    """The vector of settings, with `dt` halved, and with no step over half the `longest`.

    Tighter tolerances do nothing for steps that something else holds back.
    """
    shorter = np.array(settings)
    shorter[Settings._fields.index("dt")] /= 2
    max_step = Settings._fields.index("max_step")
    shorter[max_step] = min(shorter[max_step], longest) / 2
    return shorter


def factor_for_check(
    xp: Namespace, options: Options, rtol: Array, eps: float, attempts: Array
) -> Array:
    """The factor on the tolerances for a repeat of a solve that took so many trial steps."""
    method = options.method.explicit if isinstance(options.method, Auto) else options.method
    steps = STEP_RESERVE * TIGHTER ** (-1 / method.order) * attempts
    factor = xp.maximum(LEAST_ROUNDINGS * eps / rtol, TIGHTER)
    has_room = (steps <= options.max_steps) & (factor <= 1 / LOOSER)
    return xp.where(has_room, factor, LOOSER)
