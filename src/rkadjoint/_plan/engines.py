"""Choosing the backend and the engine of a call."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from rkadjoint._contract import registry
from rkadjoint._contract.adapter import is_inexact
from rkadjoint._contract.engine import Engine, NotNative
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.events import Scheduled
from rkadjoint._plan.arguments.state import ForeignArrayError
from rkadjoint._plan.capture import Captures
from rkadjoint._problem.controllers import is_frozen
from rkadjoint._reverse.checkpoints.disk import Disk

Result = TypeVar("Result")

_NUMERIC_OPTIONS = {
    "t_eval",
    "jumps",
    "grid",
    "dt",
    "rtol",
    "atol",
    "first_step",
    "max_step",
    "events",
}


def with_engine(
    f: Any,
    t_span: Any,
    y0: Any,
    params: Any,
    given: Mapping[str, Any],
    act: Callable[[Captures], Result],
    differentiates: bool = False,
) -> Result:
    """`act` on the checked arguments, on the backend that they or `f` belong to."""
    if not callable(f):
        raise TypeError(f"f is {f!r}. Give a function f(t, y, params) that returns dy/dt.")
    named = [("y0", y0), ("params", params), ("t_span", t_span), ("f", f)]
    named += [item for item in given.items() if item[0] in _NUMERIC_OPTIONS]
    if given.get("args") is not None:
        params = _read_args(given["args"], params)
        named.append(("args", params))
    leaves, arguments = _named_leaves(named), (f, t_span, y0, params, given, differentiates)
    try:
        return _on_an_engine(
            CheckedCall(registry.choose(given.get("backend"), leaves), *arguments), act
        )
    except ForeignArrayError as error:
        # With nothing but NumPy arguments, what f closes over decides.
        if given.get("backend") is not None or any(registry.owner(leaf) for _, leaf in leaves):
            raise
        adapter = error.found
    return _on_an_engine(CheckedCall(adapter, *arguments), act)


def _read_args(args: Any, params: Any) -> Any:
    if params is not None:
        raise TypeError("params and args are both given. Give the parameters in one of them.")
    if not hasattr(args, "__len__") or getattr(args, "ndim", 1) == 0:
        raise TypeError(f"args is {args!r}. Give a tuple, such as args=(k,).")
    return tuple(args[k] for k in range(len(args)))


def _named_leaves(named: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Those that could belong to a framework."""
    leaves = []
    for name, value in named:
        if value is None or type(value) is float:
            continue
        if isinstance(value, (tuple, list, dict, Scheduled)):
            items = [value.times] if isinstance(value, Scheduled) else value
            leaves += _named_leaves(
                [(name, x) for x in (items.values() if isinstance(items, dict) else items)]
            )
        else:
            leaves.append((name, value))
    return leaves


def _on_an_engine(call: CheckedCall, act: Callable[[Captures], Result]) -> Result:
    choice, fallback_reason = call.engine_choice, None
    if choice != "framework":
        try:
            return act(Captures(call, _native_engine(call, optional=choice == "auto")))
        except NotNative as error:
            if choice == "native":
                # An error that f raises in an ordinary call is the user's own.
                raise error.__cause__ or error from None
            fallback_reason = None if error.__cause__ else str(error)
    try:
        return call.adapter.registration.attempt(
            lambda: act(Captures(call, Engine(call.adapter), fallback_reason)), call.differentiates
        )
    except (TypeError, ValueError, NotImplementedError) as error:
        if fallback_reason and fallback_reason not in str(error):
            error.add_note(fallback_reason)
        raise


def _native_engine(call: CheckedCall, optional: bool) -> Engine:
    adapter = call.adapter
    if call.state.is_complex:
        raise NotNative("the state is complex. Solve for its real and imaginary parts.")
    if call.layout.is_narrow:
        raise NotNative("the state is in half precision. Convert it to float32.")
    if isinstance(call.options.checkpoints, Disk):
        raise NotNative("checkpoints is a Disk. Give a number of states to keep in memory.")
    if not is_frozen(call.options.controller):
        raise NotNative("controller is an object of your own. Give 'pi' or 'odeint'.")
    if call.maps("params") and not all(
        is_inexact(adapter, x) for x in call.arrays[: call.param_count]
    ):
        raise NotNative("batch names params, which holds integers. Give them as floats.")
    engine = adapter.registration.native_engine(optional)
    if engine is None:
        raise NotNative(f"backend {adapter.name!r} has no recorder, and so only its own engine.")
    return engine
