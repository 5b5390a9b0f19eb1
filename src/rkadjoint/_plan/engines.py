"""Choosing the backend and the engine of a call."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from rkadjoint._contract import registry
from rkadjoint._contract.engine import Engine, NotNative
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.events import Scheduled
from rkadjoint._plan.arguments.layout import ForeignArrayError
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.policy import reason_against_native

Result = TypeVar("Result")

_OPTIONS_WITH_ARRAYS = frozenset(
    {"t_eval", "jumps", "grid", "dt", "rtol", "atol", "first_step", "max_step", "events"}
)
"""The options whose arrays have a say in the choice of the backend."""


def with_engine(
    f: Any,
    t_span: Any,
    y0: Any,
    params: Any,
    given: Mapping[str, Any],
    act: Callable[[Captures], Result],
    differentiates: bool = False,
) -> Result:
    """Check the arguments, and `act` on them on the backend that they or `f` belong to.

    `given` holds the keyword options. `act` is called once for each engine that is tried.
    """
    if not callable(f):
        raise TypeError(f"f is {f!r}. Give a function f(t, y, params) that returns dy/dt.")
    named = {"y0": y0, "params": params, "t_span": t_span, "f": f}
    named |= {name: value for name, value in given.items() if name in _OPTIONS_WITH_ARRAYS}
    if given.get("args") is not None:
        params = _read_args(given["args"], params)
        named["args"] = params
    leaves = [(name, leaf) for name, value in named.items() for leaf in _possible_arrays(value)]

    adapter = registry.choose(given.get("backend"), leaves)
    try:
        call = CheckedCall(adapter, f, t_span, y0, params, given, differentiates)
        return _on_an_engine(call, act)
    except ForeignArrayError as error:
        # With nothing but NumPy arguments, what f closes over decides.
        if given.get("backend") is not None or any(registry.owner(leaf) for _, leaf in leaves):
            raise
        adapter = error.found
    call = CheckedCall(adapter, f, t_span, y0, params, given, differentiates)
    return _on_an_engine(call, act)


def _read_args(args: Any, params: Any) -> tuple[Any, ...]:
    """SciPy's `args` as a tuple, which takes the place of `params`."""
    if params is not None:
        raise TypeError("params and args are both given. Give the parameters in one of them.")
    if not hasattr(args, "__len__") or getattr(args, "ndim", 1) == 0:
        raise TypeError(f"args is {args!r}. Give a tuple, such as args=(k,).")
    # A Series would take an index for a label.
    by_position = getattr(args, "iloc", args)
    return tuple(by_position[k] for k in range(len(args)))


def _possible_arrays(value: Any) -> Iterator[Any]:
    """The parts of an argument that could belong to a framework."""
    if isinstance(value, Scheduled):
        yield from _possible_arrays(value.times)
    elif isinstance(value, tuple | list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            if type(item) is not float:
                yield from _possible_arrays(item)
    elif value is not None and type(value) is not float:
        yield value


def _on_an_engine(call: CheckedCall, act: Callable[[Captures], Result]) -> Result:
    """`act` on the native engine if it may and can take the call, or else on the framework's."""
    choice = call.outline.engine_choice
    fallback_reason = None
    if choice != "framework":
        try:
            return act(Captures(call, _native_engine(call, optional=choice == "auto")))
        except NotNative as error:
            # A refusal with a cause is an error that f raised in an ordinary call.
            users_own_error = error.__cause__
            if choice == "native":
                raise (error if users_own_error is None else users_own_error) from None
            if users_own_error is None:
                fallback_reason = str(error)

    def on_the_framework() -> Result:
        return act(Captures(call, Engine(call.adapter), fallback_reason))

    try:
        return call.adapter.registration.attempt(on_the_framework, call.differentiates)
    except (TypeError, ValueError, NotImplementedError) as error:
        if fallback_reason is not None and fallback_reason not in str(error):
            error.add_note(fallback_reason)
        raise


def _native_engine(call: CheckedCall, optional: bool) -> Engine:
    """The native engine for this call's backend. Raises `NotNative` if it cannot have one."""
    reason = reason_against_native(call)
    if reason is not None:
        raise NotNative(reason)
    adapter = call.adapter
    engine = adapter.registration.native_engine(optional)
    if engine is None:
        raise NotNative(f"backend {adapter.name!r} has no recorder, and so only its own engine.")
    return engine
