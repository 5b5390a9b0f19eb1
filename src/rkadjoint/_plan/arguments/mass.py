"""The option `mass`."""

from typing import Any

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._plan.arguments.numbers import read
from rkadjoint._plan.arguments.state import FlatLayout
from rkadjoint._problem.mass import Mass


def read_mass(adapter: Adapter, given: Any, layout: FlatLayout) -> Mass | None:
    """A matrix for the flat state, or a diagonal, which may also be laid out like the state."""
    if given is None:
        return None
    if callable(given):
        raise TypeError("mass is a function, but it must be constant. Solve with it inside f.")
    given, size = given.toarray() if hasattr(given, "toarray") else given, layout.size
    parts = [read(adapter, "mass", leaf) for leaf in _leaves(adapter, given, layout)]
    if any(part.traced or part.known is None for part in parts):
        raise TypeError(
            "mass is being traced or differentiated, but it must be constant. Give a NumPy array "
            "or a list, and move any parameter into f."
        )
    values = np.concatenate([part.known for part in parts], axis=None, dtype=float)
    if values.size not in (size, size * size) or not np.isfinite(values).all():
        raise ValueError(
            f"mass has {values.size} entries, or some that are not finite, and y0 has {size}. "
            f"Give a finite {size} by {size} matrix, or its diagonal."
        )
    mass = Mass(values if values.size == size else values.reshape(size, size))
    return None if mass.values.ndim == 1 and (mass.values == 1).all() else mass


def _leaves(adapter: Adapter, given: Any, layout: FlatLayout) -> list[Any]:
    if isinstance(given, dict):
        return list(layout.leaves_like(given))
    return adapter.conversions.flatten(given)[0]
