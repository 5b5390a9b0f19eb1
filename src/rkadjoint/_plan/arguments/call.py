"""The arguments of one call of `solve` or `sensitivities`, checked."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rkadjoint import _memory
from rkadjoint._contract.adapter import Adapter
from rkadjoint._methods.catalogue import find_method, is_stiff
from rkadjoint._plan.arguments import records
from rkadjoint._plan.arguments.batch import Batch
from rkadjoint._plan.arguments.checks import flag, positive_integer
from rkadjoint._plan.arguments.containers import in_machine_form
from rkadjoint._plan.arguments.events import Event, Scheduled, read_events
from rkadjoint._plan.arguments.layout import FlatLayout
from rkadjoint._plan.arguments.model import FlatModel, take_arrays
from rkadjoint._plan.arguments.numbers import Numbers, as_vector, joined, values_of
from rkadjoint._plan.arguments.options import STEPS_PER_STOP, read_engine, read_options
from rkadjoint._plan.arguments.state import read_state
from rkadjoint._plan.arguments.times import read_known_times, read_times
from rkadjoint._problem.inputs import Inputs, replaced, selected
from rkadjoint._problem.options import Options
from rkadjoint._typing import Array, Arrays, Mask

DEFAULT_MAX_EVENTS = 2000

EVENT_ELEMENTS = 2**22
"""The most numbers that the states at one event's firings take up by default."""

TRIALS_PER_EVENT = 8
"""What finding an event adds to the default `max_steps`."""

FEW_KNOWN_TIMES = 50
"""Up to so many known times, the default `max_steps` is enough for the stretches between them."""

MOST_STEPS_BETWEEN_STOPS = 2**20
"""The most that those stretches add to the default `max_steps`."""


class KnownTimes(NamedTuple):
    """The times of `jumps`, or those of one `Scheduled`."""

    name: str
    numbers: Numbers
    function: Callable[..., Any] | None
    """The function of `params` that gave them, if one did."""


class Operands(NamedTuple):
    """The arrays of a call. They are the `Inputs` of its solve, but with the state in leaves."""

    settings: Array
    times: Array
    jumps: Array
    y0_leaves: Arrays
    arrays: Arrays
    """The arrays of `params` and of `f`, then those that the functions close over."""

    def as_constants(self, adapter: Adapter) -> "Operands":
        """The same values, but hidden from a framework that is differentiating them."""

        def constant(array: Array) -> Array:
            if not (adapter.owns(array) and adapter.conversions.is_traced(array)):
                return array
            values = adapter.to_numpy(array)
            if values is None:
                return array
            return adapter.conversions.asarray(values, array.dtype, array)

        return Operands(
            constant(self.settings),
            constant(self.times),
            constant(self.jumps),
            tuple(map(constant, self.y0_leaves)),
            tuple(map(constant, self.arrays)),
        )


class Outline(NamedTuple):
    """What a call asks for, without any of its arrays or functions."""

    adapter: Adapter
    layout: FlatLayout
    real: np.dtype[Any]
    """The precision of the solve."""
    options: Options
    engine_choice: str
    differentiates: bool
    """Whether the call is one of `sensitivities`."""
    members: int
    """How many solves the call makes."""
    mapped_integers: Mask
    """The positions of the arrays of integers or booleans that differ between the members."""
    has_t_eval: bool
    has_events: bool
    max_events: int
    throw: bool
    dense_output: bool


class CheckedCall:
    """The arguments of a call, checked and flattened. `given` holds its keyword options.

    With `batch`, all but `operands` and `mapped` describes one typical member.

    Attributes:
        arrays: The arrays of `params`, of which there are `param_count`, then those of `f`.
        bounds_its_steps: Whether `max_step` is given.
        known: The times of `jumps`, then those of each `Scheduled`.
        event_room: How many firings of each event the next plan is to have room for.
        outline: The part of the call that its plan keeps.
    """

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
        self.adapter = adapter
        self.differentiates = differentiates
        self.bounds_its_steps = given.get("max_step") is not None
        self.batch = None
        arguments = {"y0": y0, "params": params, "t_span": t_span, "t_eval": given.get("t_eval")}
        if given.get("batch") not in (None, (), []):
            self.batch = Batch(adapter, given["batch"], arguments)
            arguments = self.batch.member

        self._read_model(f, arguments["y0"], arguments["params"], given)
        self._read_events(given)
        self.times = read_times(self.precision, arguments["t_span"], arguments["t_eval"])
        self.traced_ends = self.times.traced_ends

        known = joined([times.numbers for times in self.known])
        firings = sum(self.rows_of(event) for event in self.events if isinstance(event, Event))
        more_steps = known.size + TRIALS_PER_EVENT * firings
        is_adaptive = given.get("dt") is None and given.get("grid") is None
        if is_adaptive and known.size > FEW_KNOWN_TIMES:
            more_steps += min(STEPS_PER_STOP * known.size, MOST_STEPS_BETWEEN_STOPS)
        self.options, settings = read_options(
            given, self.precision, self.layout, self.times, more_steps
        )
        if self.options.check_finite:
            self.state.require_finite()
        self._require_room_for_outputs()
        self._settings = as_vector(settings, self.precision)
        self._times = as_vector(self.times.all, self.precision)
        self._jumps = as_vector(known, self.precision)

        self.outline = Outline(
            adapter=adapter,
            layout=self.layout,
            real=self.precision.real,
            options=self.options,
            engine_choice=read_engine(given),
            differentiates=differentiates,
            members=1 if self.batch is None else self.batch.size,
            mapped_integers=self._mapped_integers(),
            has_t_eval=arguments["t_eval"] is not None,
            has_events=given.get("events") is not None,
            max_events=self.max_events,
            throw=flag(given, "throw", True),
            dense_output=flag(given, "dense_output", False),
        )

    def _read_model(self, f: Any, y0: Any, params: Any, given: Mapping[str, Any]) -> None:
        """Read the state, and take the arrays out of `params` and `f`."""
        conversions = self.adapter.conversions
        if self.differentiates or self.maps("params"):
            leaves, tree = records.flatten(conversions, params)
        else:
            # `solve` leaves a record as it is: what is traced in it is found as closed over.
            leaves, tree = conversions.flatten(params)
        self.param_leaves = [in_machine_form(leaf) for leaf in leaves]

        self.state = read_state(self.adapter, y0, self.param_leaves)
        if self.state.is_complex and self._needs_real_state(given.get("method")):
            self.state = self.state.in_pairs()
        self.layout = self.state.layout
        self.precision = self.state.precision

        # Machine code takes no complex operand, but NumPy's recorder takes complex constants.
        complex_too = self.differentiates or self.maps("params") or self.adapter.xp is not np
        param_template, param_arrays = take_arrays(
            self.precision, self.param_leaves, tree, True, complex_too
        )
        f_leaves, f_tree = conversions.flatten(self.adapter.registration.hold(f))
        f_template, f_arrays = take_arrays(self.precision, f_leaves, f_tree, False)
        spread = None
        if params is None:
            spread = 0
        elif given.get("args") is not None:
            spread = len(params)
        self.model = FlatModel(self.layout, f_template, param_template, spread)
        self.arrays = *param_arrays, *f_arrays
        self.param_count = len(param_arrays)

    def _needs_real_state(self, method: object) -> bool:
        """Whether a complex state is integrated as its real and imaginary parts.

        The stiff method needs that, since `f` need not be holomorphic. So does machine code, which
        can take a NumPy model unless it is differentiated by complex parameters.
        """
        if method is not None and is_stiff(find_method(method)):
            return True
        if self.adapter.xp is not np:
            return False
        return not (self.differentiates and any(map(np.iscomplexobj, self.param_leaves)))

    def _read_events(self, given: Mapping[str, Any]) -> None:
        """Read `events`, `max_events` and `jumps`."""
        self.events = read_events(given.get("events"))
        if given.get("max_events") is None:
            self.max_events = min(DEFAULT_MAX_EVENTS, max(EVENT_ELEMENTS // self.layout.size, 1))
        else:
            self.max_events = positive_integer("max_events", given["max_events"])
        self.event_room = self.max_events
        self.known = [self._read_known("jumps", given.get("jumps"))]
        for event in self.events:
            if isinstance(event, Scheduled):
                self.known.append(self._read_known("times", event.times))

    def _read_known(self, name: str, times: Any) -> KnownTimes:
        """Read `jumps`, or the `times` of a `Scheduled`, which may be a function of `params`."""
        if callable(times):
            values = self.model.of_params(name, times)((), self.arrays)
            return KnownTimes(name, read_known_times(self.precision, name, values, False), times)
        if name == "times" and self.differentiates and self._is_part_of_params(times):
            raise ValueError(
                "A Scheduled has times taken from params, whose derivative sensitivities cannot "
                "follow. Give them as a function of params, such as lambda p: p[2:]."
            )
        numbers = read_known_times(self.precision, name, times, merge=name == "jumps")
        return KnownTimes(name, numbers, None)

    def _is_part_of_params(self, times: Any) -> bool:
        """Whether an array in `times` is one in `params`, or a view of one."""
        pieces = [x for x in self.adapter.conversions.flatten(times)[0] if hasattr(x, "shape")]
        params = [x for x in self.param_leaves if hasattr(x, "shape")]
        return any(self._overlap(piece, param) for piece in pieces for param in params)

    def _overlap(self, first: Array, second: Array) -> bool:
        if first is second:
            return True
        values = [values_of(self.adapter, first), values_of(self.adapter, second)]
        return all(value is not None for value in values) and np.may_share_memory(*values)

    def _require_room_for_outputs(self) -> None:
        members = 1 if self.batch is None else self.batch.size
        numbers = members * self.times.output_count * self.layout.size
        _memory.require(
            numbers * self.precision.real.itemsize,
            f"The {numbers:,} numbers of the outputs at t_eval",
            "Ask for fewer outputs.",
        )

    def maps(self, name: str) -> bool:
        """Whether some part of the argument `name` differs between the members of a batch."""
        return self.batch is not None and name in self.batch.names

    def rows_of(self, event: Event) -> int:
        """How many firings of `event` there is room to report."""
        return min(int(event.terminal), self.event_room) if event.terminal else self.event_room

    # The operands of all the members

    def _mapped_integers(self) -> Mask:
        """The positions of the arrays of integers or booleans that differ between the members."""
        if self.batch is None:
            return ()
        flags = self.batch.maps_params(self.model.params.holes)
        mapped = (position for position, flag in enumerate(flags) if flag)
        # JAX's random keys are neither these nor floating-point.
        return tuple(k for k in mapped if re.search("int|bool", str(self.arrays[k].dtype)))

    def _maps_jumps(self) -> bool:
        """Whether the members have known times of their own."""
        follow_params = any(x.function is not None and x.numbers.size for x in self.known)
        return follow_params and self.maps("params")

    def mapped(self, closed_over_count: int) -> tuple[bool, ...]:
        """Whether each of the solve's operands has an axis of members. Empty without a batch."""
        if self.batch is None:
            return ()
        shared_count = len(self.arrays) - self.param_count + closed_over_count
        params = self.batch.maps_params(self.model.params.holes) + (False,) * shared_count
        # The times are mapped in any case, so that `ts` has the axis too.
        return Inputs(False, True, self._maps_jumps(), self.maps("y0"), params).operands()

    def times_of_members(self) -> Array:
        """`t0`, `t_eval` and `t1`. In a batch there is a row of them for each member."""
        return self._times if self.batch is None else self.batch.times(self.precision, self._times)

    def operands(self, closed_over: Arrays) -> Operands:
        """The operands of all the members, for functions that close over these arrays."""
        arrays = *self.arrays, *closed_over
        operands = Operands(self._settings, self._times, self._jumps, self.state.leaves, arrays)
        batch = self.batch
        if batch is None:
            return operands
        operands = operands._replace(times=self.times_of_members())
        if self.maps("y0"):
            operands = operands._replace(y0_leaves=batch.state(self.state))
        if self.maps("params"):
            count = self.param_count
            params = batch.params(self.precision, self.model.params.holes, arrays[:count])
            operands = operands._replace(arrays=(*params, *arrays[count:]))
            if self._maps_jumps():
                jumps = self._jumps_of_members(batch, operands.times[0, 0], params)
                operands = operands._replace(jumps=jumps)
        return operands

    def _jumps_of_members(self, batch: Batch, like: Array, params: Arrays) -> Array:
        """The known times with a row for each member, in the precision of the array `like`."""
        flags = batch.maps_params(self.model.params.holes)
        positions = tuple(position for position, mapped in enumerate(flags) if mapped)
        of_member = partial(self._jumps_of_member, like, positions)
        return self.adapter.vmap(of_member, selected(params, positions), self.arrays)

    def _jumps_of_member(self, like: Array, positions: Mask, *arguments: Array) -> Array:
        """One member's known times, from its own arrays at `positions` and the typical member's."""
        arrays = replaced(arguments[len(positions) :], positions, arguments[: len(positions)])
        typical = self._jumps
        if not self.adapter.owns(typical):
            typical = self.adapter.conversions.asarray(typical, like.dtype, like)
        parts = []
        start = 0
        for name, numbers, function in self.known:
            if function is None:
                parts.append(typical[start : start + numbers.size])
            else:
                parts.append(self.model.known_times(function, name)(like, None, *arrays))
            start += numbers.size
        return self.adapter.traced_xp.concat(parts)
