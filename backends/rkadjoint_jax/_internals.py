"""What this backend uses of JAX beyond its stable interface, and what is lost if that moves."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import jax
from jax.extend import core

from rkadjoint import EngineWarning
from rkadjoint.backend import Array, warn

MOVED = (AttributeError, ImportError, KeyError, TypeError)
"""The errors that come from a name or a signature that JAX has changed."""


def moved_message(loss: str, error: Exception) -> str:
    """Say what rkadjoint cannot do on this version of JAX, and why."""
    return (
        f"On JAX {jax.__version__}, {loss}, because an interface of JAX's has changed "
        f"({type(error).__name__}: {error}). Upgrade rkadjoint, or install an earlier JAX."
    )


@contextmanager
def or_else(loss: str) -> Iterator[None]:
    """A context that is left with a warning if JAX has moved a name that it uses."""
    try:
        yield
    except MOVED as error:
        warn(moved_message(loss, error), EngineWarning)


@contextmanager
def required_for(feature: str) -> Iterator[None]:
    """A context that refuses a `feature` if JAX has moved a name that it uses."""
    try:
        yield
    except MOVED as error:
        raise NotImplementedError(moved_message(f"{feature} does not work", error)) from error


def concrete_value(tracer: Array) -> Array | None:
    """The array that a tracer stands for, as under `grad`, or None if that is unknown."""
    if hasattr(tracer, "to_concrete_value"):
        return tracer.to_concrete_value()
    # This way is public, but its error takes a search of the whole trace.
    try:
        return core.concrete_or_error(None, tracer)
    except jax.errors.ConcretizationTypeError:
        return None


def varying_axes(aval: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which an array differs between the devices."""
    with required_for("a solve under shard_map"):
        return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma


def without_varying_casts() -> AbstractContextManager[Any]:
    """A context in which JAX does not cast what all devices share to what varies between them."""
    with required_for("a solve under shard_map"):
        from jax._src.config import _check_vma

        return _check_vma(False)


class ScanOperands(NamedTuple):
    """How many of a scan's operands are constants, and how many it carries."""

    constants: int
    carried: int


def scan_operands(equation: core.JaxprEqn) -> ScanOperands:
    """Count the kinds of operand of a `scan`. From JAX 0.11 they are given as a tree."""
    params = equation.params
    if "num_consts" in params:
        return ScanOperands(params["num_consts"], params["num_carry"])
    constants, carried, _ = params["ft_in"].unpack()
    return ScanOperands(len(constants), len(carried))


def defining_files(equation: core.JaxprEqn) -> tuple[str, str]:
    """The files in which the function and the rule of a `custom_jvp_call` are defined."""
    params = equation.params
    function = params["call_jaxpr"].jaxpr.debug_info
    rule = params["jvp_jaxpr_fun"].debug_info
    return function.func_filename or "", rule.func_filename or ""
