"""Solves under `shard_map`: the same program on each device, with the arrays of that device."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax import lax
from jax.extend.core import Jaxpr

from rkadjoint.backend import Arrays
from rkadjoint_jax._internals import varying_axes, without_varying_casts
from rkadjoint_jax._rewriting import all_equations


def varying_alike(arrays: Arrays) -> Arrays:
    """Type each array as varying over all the mesh axes that any of them varies over."""
    if not _manual_axes():
        return arrays
    varying = [varying_axes(jax.typeof(x)) for x in arrays]
    everywhere = frozenset().union(*varying)
    return tuple(
        x if own == everywhere else lax.pcast(x, tuple(everywhere - own), to="varying")
        for x, own in zip(arrays, varying, strict=True)
    )


def _manual_axes() -> tuple[Any, ...]:
    """The axes of the `shard_map`s around this call."""
    return jax.sharding.get_abstract_mesh().manual_axes


def on_one_device() -> AbstractContextManager[Any]:
    """A context for tracing the program of one device.

    JAX would cast what all devices share to what varies between them. The transpose of such a cast
    is a sum over the devices, which are each at a step of their own.
    """
    return without_varying_casts() if _manual_axes() else nullcontext()


def require_independence(jaxpr: Jaxpr, in_step: bool) -> None:
    """Refuse a model that uses a mapped axis, unless that is one of devices that are `in_step`."""
    devices = _manual_axes() if in_step else ()
    for equation in all_equations(jaxpr, opaque=("shard_map", "xla_pmap")):
        axes = equation.params.get("axis_name", equation.params.get("axes"))
        for axis in axes if isinstance(axes, tuple) else [axes]:
            if isinstance(axis, str) and axis not in devices:
                raise ValueError(
                    f"The model uses the mapped axis {axis!r}, but the members along it each take "
                    "their own steps. Solve for them all as one state. If they do not interact "
                    "during the solve, use the axis outside the model."
                )
