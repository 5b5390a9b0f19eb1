"""The arguments of one call of `solve` or `sensitivities`, checked."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._plan.arguments import records
from rkadjoint._plan.arguments.batch import BATCHABLE, Batch
from rkadjoint._plan.arguments.events import Event, Scheduled, read_events
from rkadjoint._plan.arguments.model import FlatModel, take_arrays
from rkadjoint._plan.arguments.numbers import Numbers, values_of
from rkadjoint._plan.arguments.options import positive_integer, read_engine, switch
from rkadjoint._plan.arguments.settings import read_settings
from rkadjoint._plan.arguments.state import read_state
from rkadjoint._plan.arguments.times import read_known_times
from rkadjoint._typing import Array, Arrays

DEFAULT_MAX_EVENTS = 2000
EVENT_ELEMENTS = 2**22
"""The most numbers that the states at one event's firings take up by default."""
TRIALS_PER_EVENT = 8
"""What finding an event adds to the default `max_steps`."""


class KnownTimes(NamedTuple):
    """`jumps`, or the times of one `Scheduled`."""

    name: str
    numbers: Numbers
    function: Callable[..., Any] | None


class Operands(NamedTuple):
    vectors: Arrays
    """The settings, the times and the known times."""
    leaves: Arrays
    """Of the state."""
    arrays: Arrays


class CheckedCall:
    """With `batch`, all but `operands` describes one typical member."""

    def __init__(
        self,
        adapter: Adapter,
        f: Any,
        t_span: Any,
        y0: Any,
        params: Any,
        given: Mapping[str, Any],
        differentiates: bool,
    ) -> None:
        self.adapter, self.differentiates, self.batch = adapter, differentiates, None
        conversions, flatten = adapter.conversions, adapter.conversions.flatten
        if given.get("batch") not in (None, (), []):
            arguments = dict(zip(BATCHABLE, (y0, params, t_span, given.get("t_eval")), strict=True))
            self.batch = Batch(adapter, given["batch"], arguments)
            y0, params, t_span, t_eval = self.batch.member.values()
            given = {**given, "t_eval": t_eval}
        if differentiates or self.maps("params"):
            # `solve` leaves a record as it is: what is traced in it is found as closed over.
            flatten = partial(records.flatten, conversions)
        self.param_leaves, param_tree = flatten(params)
        self.state = state = read_state(adapter, y0, self.param_leaves)
        self.layout, self.precision = state.layout, state.precision
        param_template, param_arrays = take_arrays(
            state.precision, self.param_leaves, param_tree, True
        )
        f_leaves, f_tree = conversions.flatten(adapter.registration.hold(f))
        f_template, f_arrays = take_arrays(state.precision, f_leaves, f_tree, False)
        spread = 0 if params is None else None if given.get("args") is None else len(params)
        self.model = FlatModel(state.layout, f_template, param_template, spread)
        self.arrays, self.param_count = (*param_arrays, *f_arrays), len(param_arrays)

        self.events, self.has_events = (
            read_events(given.get("events")),
            given.get("events") is not None,
        )
        self.max_events = min(DEFAULT_MAX_EVENTS, max(EVENT_ELEMENTS // self.layout.size, 1))
        if given.get("max_events") is not None:
            self.max_events = positive_integer("max_events", given["max_events"])
        scheduled = [("times", x.times) for x in self.events if isinstance(x, Scheduled)]
        self.known = [self._known(*pair) for pair in (("jumps", given.get("jumps")), *scheduled)]
        trials = TRIALS_PER_EVENT * sum(
            self.rows_of(x) for x in self.events if isinstance(x, Event)
        )
        self.times, self.options, self.vectors, self.traced_ends = read_settings(
            state.precision, state.layout, t_span, given, [x.numbers for x in self.known], trials
        )
        if self.options.check_finite:
            state.require_finite()
        self.has_t_eval, self.engine_choice = given.get("t_eval") is not None, read_engine(given)
        self.throw, self.dense_output = (
            switch(given, "throw", True),
            switch(given, "dense_output", False),
        )

    def maps(self, name: str) -> bool:
        return self.batch is not None and name in self.batch.names

    def rows_of(self, event: Event) -> int:
        """How many of its firings are reported."""
        return min(int(event.terminal) or self.max_events, self.max_events)

    def _known(self, name: str, times: Any) -> KnownTimes:
        if callable(times):
            values = self.model.of_params(name, times)((), self.arrays)
            return KnownTimes(name, read_known_times(self.precision, name, values, False), times)
        if name == "times" and self.differentiates and self._is_part_of_params(times):
            raise ValueError(
                "A Scheduled has times taken from params, whose derivative sensitivities cannot "
                "follow. Give them as a function of params, such as lambda p: p[2:]."
            )
        return KnownTimes(
            name, read_known_times(self.precision, name, times, name == "jumps"), None
        )

    def _is_part_of_params(self, times: Any) -> bool:
        pieces = self.adapter.conversions.flatten(times)[0]
        if any(
            piece is leaf
            for piece in pieces
            for leaf in self.param_leaves
            if hasattr(leaf, "shape")
        ):
            return True
        own, others = (
            [values_of(self.adapter, x) for x in leaves if hasattr(x, "shape")]
            for leaves in (pieces, self.param_leaves)
        )
        return any(
            np.may_share_memory(a, b)
            for a in own
            for b in others
            if a is not None and b is not None
        )

    def sample(self, values: Any) -> Array:
        """NumPy values as an argument on which to try a function out."""
        conversions = self.adapter.conversions
        dtype = (
            self.layout.dtype if np.iscomplexobj(values) else conversions.dtype(self.precision.real)
        )
        return conversions.as_operand(values, dtype, self.precision.like)

    def operands(self, closed_over: Arrays) -> tuple[Operands, tuple[bool, ...]]:
        """Those of all the members; and with `batch`, which operands have an axis of them."""
        batch, count = self.batch, self.param_count
        if batch is None:
            return Operands(self.vectors, self.state.leaves, (*self.arrays, *closed_over)), ()
        settings, times, jumps = self.vectors
        has_y0, has_params = self.maps("y0"), self.maps("params")
        # Times are mapped in any case, so that `ts` has the axis too.
        times = batch.times(self.precision, times)
        params = batch.params(self.precision) if has_params else self.arrays[:count]
        has_jumps = has_params and any(x.function and x.numbers.size for x in self.known)
        if has_jumps:
            jumps = self.adapter.vmap(
                partial(self._known_of_member, times[0, 0]), params, self.arrays[count:]
            )
        leaves, shared = (
            batch.state(self.state) if has_y0 else self.state.leaves,
            (*self.arrays[count:], *closed_over),
        )
        mapped = False, True, has_jumps, has_y0, *[has_params] * count, *[False] * len(shared)
        return Operands((settings, times, jumps), leaves, (*params, *shared)), mapped

    def _known_of_member(self, t: Array, *arrays: Array) -> Array:
        parts, start, typical = [], 0, self.vectors[-1]
        if not self.adapter.owns(typical):
            typical = self.adapter.conversions.asarray(typical, t.dtype, t)
        for name, numbers, function in self.known:
            start += numbers.size
            own = function and self.model.known_times(name, function)(t, None, *arrays)
            parts.append(typical[start - numbers.size : start] if own is None else own)
        return self.adapter.traced_xp.concat(parts)
