"""Under `shard_map`, a solve is the same program on each device, with arrays of that device."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax import lax
from jax.extend.core import Jaxpr

from rkadjoint.backend import Arrays
from rkadjoint_jax._rewriting import all_equations


def varying_alike(arrays: Arrays) -> Arrays:
    """Each array, typed as varying over all the mesh axes that any of them varies over."""
    varying = [_varying_axes(jax.typeof(x)) for x in arrays]
    everywhere = frozenset().union(*varying)
    return tuple(
        x if own == everywhere else lax.pcast(x, tuple(everywhere - own), to="varying")
        for x, own in zip(arrays, varying, strict=True)
    )


def _varying_axes(aval: Any) -> frozenset[Any]:
    manual = getattr(aval, "manual_axis_type", None)
    return aval.vma if manual is None else manual.varying


def on_one_device() -> AbstractContextManager[Any]:
    """While it lasts, JAX does not cast what all devices share to what varies between them.

    The transpose of such a cast is a sum over the devices, which are each at a step of their own.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return nullcontext()
    from jax._src.config import _check_vma

    return _check_vma(False)


def require_independence(jaxpr: Jaxpr, in_step: bool) -> None:
    """Devices can exchange values only if their steps are fixed, and so `in_step`."""
    devices = jax.sharding.get_abstract_mesh().manual_axes if in_step else ()
    for equation in all_equations(jaxpr, opaque=("shard_map", "xla_pmap")):
        axes = equation.params.get("axis_name", equation.params.get("axes"))
        for axis in axes if isinstance(axes, tuple) else [axes]:
            if isinstance(axis, str) and axis not in devices:
                raise ValueError(
                    f"The model uses the mapped axis {axis!r}, but the members along it each take "
                    "their own steps. Solve for them all as one state. If they do not interact "
                    "during the solve, use the axis outside the model."
                )
