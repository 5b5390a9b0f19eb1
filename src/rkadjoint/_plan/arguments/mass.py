"""The option `mass`."""

from typing import Any

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._plan.arguments.layout import FlatLayout
from rkadjoint._plan.arguments.numbers import read
from rkadjoint._problem.mass import Mass


def read_mass(adapter: Adapter, given: Any, layout: FlatLayout) -> Mass | None:
    """The mass matrix, or None if there is none or it is the identity.

    It may be given as a matrix for the flat state, or as a diagonal, which may also be laid out
    like the state.
    """
    if given is None:
        return None
    if layout.pairs:
        raise ValueError(
            "mass is given, but y0 is complex. Solve for its real and imaginary parts."
        )
    if callable(given):
        raise TypeError("mass is a function, but it must be constant. Solve with it inside f.")
    if hasattr(given, "toarray"):
        given = given.toarray()
    parts = [read(adapter, "mass", leaf) for leaf in _leaves(adapter, given, layout)]
    if any(part.traced or part.known is None for part in parts):
        raise TypeError(
            "mass is being traced or differentiated, but it must be constant. Give a NumPy array "
            "or a list, and move any parameter into f."
        )
    values = np.concatenate([part.known for part in parts], axis=None, dtype=float)
    size = layout.size
    if values.size not in (size, size * size) or not np.isfinite(values).all():
        raise ValueError(
            f"mass has {values.size} entries, or some that are not finite, and y0 has {size}. "
            f"Give a finite {size} by {size} matrix, or its diagonal."
        )
    mass = Mass(values if values.size == size else values.reshape(size, size))
    is_identity = mass.values.ndim == 1 and (mass.values == 1).all()
    return None if is_identity else mass


def _leaves(adapter: Adapter, given: Any, layout: FlatLayout) -> list[Any]:
    """The pieces of `mass` in order. Those of a dict follow the order of the state's keys."""
    if isinstance(given, dict):
        return list(layout.leaves_like(given))
    return adapter.conversions.flatten(given)[0]
