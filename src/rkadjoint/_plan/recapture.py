"""Capturing a later call's functions as a kept plan's were, to see whether they compute the same.

Without `rka.jit`, a function may have changed in any way since the last call. Only a new recording
can tell. If that is the same but for its numbers, the plan serves with the new numbers.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

from rkadjoint._contract.engine import Engine
from rkadjoint._plan.arguments.call import Outline
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.sources import NotPlain, Sources
from rkadjoint._plan.trials import CaptureTask, Trials
from rkadjoint._typing import Array, Arrays


def new_engine(outline: Outline, name: str) -> Engine:
    """An engine with this name that has served no call, and so holds nothing of one."""
    if name != "native":
        return Engine(outline.adapter)
    return outline.adapter.registration.native_engine(outline.engine_choice == "auto")


class _Repeat(NamedTuple):
    """One capture of the first call."""

    task: CaptureTask
    positions: tuple[int, ...]
    """Where the user's functions stand among the leaves of a call."""
    key: Hashable
    """The key of what was captured."""


class Recapture:
    """The captures of a first call, in a form that holds none of its functions.

    Raises:
        NotPlain: One of those functions is not among the call's `leaves`.
    """

    def __init__(self, captures: Captures, sources: Sources, leaves: list[Any]) -> None:
        call = captures.call
        self._outline = call.outline
        self._engine_name = captures.engine.name
        self._result_forms = captures.trials.result_forms
        self._mapped_params = (
            () if call.batch is None else call.batch.maps_params(call.model.params.holes)
        )
        self._repeats = []
        for (task, functions), captured in zip(captures.tasks, captures.all, strict=True):
            if task.role == "f":
                positions: tuple[int, ...] = (sources.f,)
            else:
                positions = tuple(_position_of(x, leaves, sources.f) for x in functions)
            self._repeats.append(_Repeat(task, positions, captured.key))

        model = call.model
        holes = model.params.holes
        self._static_params = tuple(
            None if index in holes else position
            for index, position in enumerate(sources.param_leaves)
        )
        self._model = model._replace(
            f=model.f._replace(leaves=()),
            params=model.params._replace(leaves=(None,) * len(self._static_params)),
        )

    def closed_over(
        self, leaves: list[Any], params: Arrays, y0_leaves: Arrays, like: Array | None
    ) -> Arrays | None:
        """What the functions among these leaves close over, or None if they compute otherwise."""
        outline = self._outline
        if any(self._mapped_params):
            pairs = zip(params, self._mapped_params, strict=True)
            params = tuple(array[0, ...] if mapped else array for array, mapped in pairs)
        model = self._model
        if len(params) < len(self._static_params):
            static = tuple(None if k is None else leaves[k] for k in self._static_params)
            model = model._replace(params=model.params._replace(leaves=static))
        engine = new_engine(outline, self._engine_name)
        trials = Trials(outline, engine, model, params, y0_leaves, like)
        try:
            return self._repeat_captures(trials, leaves)
        finally:
            # A recording that is new gets all its checks in the first call that follows.
            engine.abandon()

    def _repeat_captures(self, trials: Trials, leaves: list[Any]) -> Arrays | None:
        arrays: Arrays = ()
        for task, positions, key in self._repeats:
            functions = [leaves[position] for position in positions]
            if task.role == "f":
                functions[0] = self._outline.adapter.registration.hold(functions[0])
            captured = trials.capture(task, tuple(functions))
            if captured.key != key or captured.fault is not None:
                return None
            arrays += captured.arrays
        return arrays if trials.result_forms == self._result_forms else None


def _position_of(function: Any, leaves: list[Any], start: int) -> int:
    """Where a function of an option first stands among the leaves, from `start` on."""
    for position in range(start, len(leaves)):
        if leaves[position] is function:
            return position
    raise NotPlain
