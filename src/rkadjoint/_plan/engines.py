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
from rkadjoint._plan.unlocated import warn_of_unlocated_jumps
from rkadjoint._warnings import EngineWarning, warn

Result = TypeVar("Result")

RUNS_IN_PYTHON = (
    "f ran in Python, which is often hundreds of times slower than machine code. {reason}\n"
    "Give engine='framework' to accept that without this warning."
)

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
    if choice == "framework":
        return _on_the_framework(call, act, None)
    native = None
    try:
        native = _native_engine(call, optional=choice == "auto")
        return _act_and_warn(act, Captures(call, native))
    except NotNative as refusal:
        if choice == "native":
            # A refusal with a cause is an error that f raised in an ordinary call.
            raise (refusal if refusal.__cause__ is None else refusal.__cause__) from None
        fallback_reason = str(refusal)
        is_missed = native is not None and native.is_missed(refusal.reason)

    result = _on_the_framework(call, act, fallback_reason)
    if is_missed:
        warn(RUNS_IN_PYTHON.format(reason=fallback_reason), EngineWarning)
    return result


def _on_the_framework(
    call: CheckedCall, act: Callable[[Captures], Result], fallback_reason: str | None
) -> Result:
    """`act` on the framework's engine. An error of its own gets a note on why that engine ran."""

    def attempt() -> Result:
        return _act_and_warn(act, Captures(call, Engine(call.adapter), fallback_reason))

    try:
        return call.adapter.registration.attempt(attempt, call.differentiates)
    except (TypeError, ValueError, NotImplementedError) as error:
        if fallback_reason is not None and fallback_reason not in str(error):
            is_the_reason = repr(error) in fallback_reason
            if not is_the_reason:
                error.add_note(fallback_reason)
        raise


def _act_and_warn(act: Callable[[Captures], Result], captures: Captures) -> Result:
    """`act`, and then warn of any jump that it has stepped over."""
    result = act(captures)
    warn_of_unlocated_jumps(captures)
    return result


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
