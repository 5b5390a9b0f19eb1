"""The ODE of a call, put together from the user's functions.

Its state is the user's, then the integrals of a running cost, then the columns in which firings are
reported, and then the mode of any switches. The last two have a slope of zero.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.adapter import astype
from rkadjoint._contract.engine import Branches
from rkadjoint._derivatives.operation import SolveOperation
from rkadjoint._methods.catalogue import is_stiff
from rkadjoint._plan import policy
from rkadjoint._plan.arguments import events as user
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.cost import Cost, running_rate
from rkadjoint._plan.arguments.events import Event, Scheduled
from rkadjoint._plan.arguments.model import FlatModel
from rkadjoint._plan.capture import Bound, Captures
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.events import (
    REPORT_COLUMNS,
    Action,
    DeclaredJumps,
    Events,
    ScheduledEvent,
    WatchedEvent,
)
from rkadjoint._problem.options import Options
from rkadjoint._problem.switches import BranchedFunction, Switches
from rkadjoint._typing import Array, Rhs


class _ModelPiece(NamedTuple):
    """One function of the time and the state: `f`, the rate of a running cost, or a condition."""

    bound: Bound
    branches: Branches | None = None
    place: int = 0
    """Its number among the functions of the `Switches`, if it has branches."""


class Equation:
    """The ODE of a call, whose functions it captures. With `locates`, steps land on their switches.

    Attributes:
        flow: The operation that solves it.
        size: The length of its state.
        controlled: That of the user's state and the integrals.
        running_shape: The shape of the integrals.
        rows: For each of the call's events, how many outputs report it.
        shape: A key that is equal for equal equations, if all that was captured is equal.
    """

    def __init__(
        self, captures: Captures, cost: Cost | None = None, lanes: int = 1, locates: bool = True
    ) -> None:
        call = captures.call
        self._engine = captures.engine
        self._xp = captures.engine.adapter.traced_xp
        self._coupled = call.layout.size
        self._locates = locates and call.options.stepping == "adaptive"
        self._are_located = self._locates and captures.engine.locates_switches
        self._branched: list[BranchedFunction] = []

        self._rates = [self._piece(bound) for bound in _captured_rates(captures, cost, lanes)]
        self.running_shape = self._rates[1].bound.captured.shape if len(self._rates) > 1 else ()
        self.controlled = sum(prod(rate.bound.captured.shape) for rate in self._rates)
        self._conditions: list[_ModelPiece] = []
        declared = self._declared(captures)
        self.rows = [event.rows for event in declared]

        self.size = self.controlled + (REPORT_COLUMNS if declared else 0)
        self._switches = self._switches_of(call.options)
        if self._switches is not None:
            self.size = self._switches.size

        jumps = self._jumps(captures)
        events = self._events(call, jumps, [event for event in declared if event.count])
        self.shape = self._shape(events)
        ode = self._ode(captures, events)
        options = policy.options_on(self._engine, call.outline, ode)
        self.flow = SolveOperation(self._engine.adapter, ode, options)

    # The switches

    def _piece(self, bound: Bound) -> _ModelPiece:
        branches = self._engine.branches(bound.captured, True) if self._locates else None
        if branches is None:
            return _ModelPiece(bound)
        self._branched.append(BranchedFunction(branches, bound.arrays))
        return _ModelPiece(bound, branches, len(self._branched) - 1)

    def _switches_of(self, options: Options) -> Switches | None:
        if not self._branched:
            return None
        of_f = self._rates[0].branches
        is_dae = options.mass is not None and options.mass.constraints is not None
        slides = of_f is not None and of_f.may_slide and not is_dae
        return Switches(
            self._engine, self._branched, self._coupled, self.size, slides, options.mass
        )

    def _value(
        self, piece: _ModelPiece, first_pass: bool, t: Array, z: Array, *params: Array
    ) -> Array:
        """The value of a piece as a vector, in the mode of `z`."""
        if piece.branches is None or self._switches is None:
            value = piece.bound((t, z[: self._coupled]), params, first_pass)
        else:
            value = self._switches.value(piece.place, t, z, *params)
        return value if value.ndim == 1 else self._xp.reshape(value, (-1,))

    # The right-hand side

    def _one_sided_rhs(self, first_pass: bool, t: Array, z: Array, *params: Array) -> Array:
        """The right-hand side, but for any sliding."""
        rates = (self._value(rate, first_pass, t, z, *params) for rate in self._rates)
        parts = [astype(self._engine.adapter, rate, z.dtype) for rate in rates]
        if self.size > self.controlled:
            parts.append(self._xp.zeros_like(z[self.controlled :]))
        return self._xp.concat(parts)

    def _right_hand_sides(self, captures: Captures) -> tuple[Rhs, Rhs | None]:
        """`Ode.rhs` and `Ode.first_rhs`."""
        f = self._rates[0].bound.captured
        if len(captures.all) == 1 and self.size == self._coupled:
            return (f.function, None) if f.again is None else (f.again, f.function)
        rhs: Rhs = partial(self._one_sided_rhs, False)
        if self._switches is not None:
            rhs = self._engine.fused(self._switches.sliding(rhs), 2)
        if any(rate.bound.captured.again for rate in self._rates):
            return rhs, partial(self._one_sided_rhs, True)
        return rhs, None

    def _ode(self, captures: Captures, events: Events) -> Ode:
        options = captures.call.options
        rates = [rate.bound.captured for rate in self._rates]
        rhs, first_rhs = self._right_hand_sides(captures)
        if first_rhs is not None and is_stiff(options.method):
            raise ValueError(
                f"method is {options.method!r}, whose Jacobian needs an f that gives the same "
                "at each call, but f is random or keeps statistics. Use an explicit method."
            )
        key = captures.key
        return Ode(
            rhs=rhs,
            size=self.size,
            param_count=captures.array_count,
            footprint=sum(rate.footprint for rate in rates),
            controlled=self.controlled,
            key=None if key is None else (key, self.shape),
            fault=captures.fault,
            best_lanes=None if rates[-1].best_lanes is None else rates[0].best_lanes,
            first_rhs=first_rhs,
            events=events,
            coupled=self._coupled,
            mass=options.mass,
            fleeting=any(rate.fleeting for rate in rates),
            best_workers=rates[0].best_workers,
            has_cusp=any(rate.has_cusp for rate in rates),
        )

    # The events

    def _declared(self, captures: Captures) -> list[ScheduledEvent | WatchedEvent]:
        """The call's events, captured."""
        counts = iter(known.numbers.size for known in captures.call.known[1:])
        return [
            self._scheduled(captures, event, next(counts))
            if isinstance(event, Scheduled)
            else self._watched(captures, event)
            for event in captures.call.events
        ]

    def _scheduled(self, captures: Captures, event: Scheduled, count: int) -> ScheduledEvent:
        if not count:
            return ScheduledEvent(0, _never_called)
        is_native = self._engine.adapter is not captures.call.adapter
        action = self._action(captures, event.action, count, pads=is_native)
        return ScheduledEvent(count, action, rows=count)

    def _watched(self, captures: Captures, event: Event) -> WatchedEvent:
        condition = event.condition
        bound = captures.capture("condition", (condition,), user.flat_condition)
        count = prod(bound.captured.shape)
        self._conditions.append(self._piece(bound))
        action = None
        if event.action is not None:
            is_numbered = user.takes_entry(captures.call.model, event.action, count)
            action = self._action(captures, event.action, count if is_numbered else None)
        rows = captures.call.rows_of(event)
        if event.terminal:
            # Other entries may fire together with the last.
            rows = min(rows + count - 1, captures.call.outline.max_events)
        direction = int(np.sign(event.direction))
        return WatchedEvent(
            count, action, rows, direction, int(event.terminal), event.across_actions
        )

    def _action(
        self,
        captures: Captures,
        function: Callable[..., Array],
        count: int | None,
        pads: bool = False,
    ) -> Action:
        """The user's action. With a `count` of entries, it takes that of the firing."""
        if count is None:
            bound = captures.capture_action("action", function, user.flat_action)
        else:
            bound = captures.capture_action(
                ("numbered action", count),
                function,
                partial(user.flat_numbered_action, count=count, pads=pads),
                (*captures.start(), np.zeros(())),
            )
        if bound.captured.again is not None and captures.call.differentiates:
            raise ValueError(
                "An event's action is random or keeps statistics, which sensitivities cannot "
                "repeat. Draw its noise beforehand, or differentiate solve."
            )

        def action(times: Array, z: Array, entry: Array, *params: Array) -> Array:
            leading = (times[0], z[: self._coupled], *(() if count is None else (entry,)))
            # A backend that can repeat an action tells the passes of a solve apart itself.
            return self._xp.concat([bound(leading, params, first_pass=True), z[self._coupled :]])

        return action

    def _joined(self, functions: Sequence[Rhs]) -> Rhs | None:
        """The function that gives the vectors of all these as one, or None if there are none."""
        if len(functions) < 2:
            return functions[0] if functions else None

        def joined(*arguments: Array) -> Array:
            return self._xp.concat([function(*arguments) for function in functions])

        return self._engine.fused(joined, 2)

    def _jumps(self, captures: Captures) -> DeclaredJumps:
        call = captures.call
        name, numbers, function = call.known[0]
        if function is None:
            return DeclaredJumps(numbers.size, are_numbers=call.differentiates)
        may_move = call.differentiates or numbers.traced is not None
        if self._are_located or not may_move:
            return DeclaredJumps(numbers.size)
        bound = captures.capture(name, (function,), partial(FlatModel.known_times, name=name))
        return DeclaredJumps(numbers.size, times=partial(self._value, _ModelPiece(bound), False))

    def _events(
        self, call: CheckedCall, jumps: DeclaredJumps, declared: list[ScheduledEvent | WatchedEvent]
    ) -> Events:
        conditions: list[Rhs] = [partial(self._value, x, False) for x in self._conditions]
        margins: list[Rhs] = []
        with_exits: list[Rhs] = []
        timed: list[Rhs] = []
        switches = self._switches
        if switches is not None and switches.count:
            margins = [switches.margins_with_still_exits()]
            one_sided = partial(self._one_sided_rhs, False)
            with_exits = [self._engine.fused(switches.margins_and_exits(one_sided), 2)]
        if switches is not None and switches.timed:
            timed = [switches.timed_margins]

        has_known_times = any(times.numbers.size for times in call.known)
        return Events(
            declared=tuple(declared),
            jumps=jumps,
            switches=switches,
            conditions=self._joined(conditions),
            watched=self._joined([*with_exits, *conditions]),
            triggers=self._joined([*margins, *conditions, *timed]),
            all_triggers=self._joined([*with_exits, *conditions, *timed]),
            report_column=self.controlled,
            are_located=self._are_located,
            are_tallied=self._engine.name == "native" and has_known_times,
            traced_ends=(False, False) if call.differentiates else call.traced_ends,
        )

    def _shape(self, events: Events) -> Hashable:
        if events.are_tallied:
            events = events.with_known_counts([1] * len(events.known_counts))
        declared = [event._replace(action=event.action is not None) for event in events.declared]  # type: ignore[arg-type]
        branches = [
            None if x.branches is None else (x.branches.size, x.branches.key)
            for x in (*self._rates, *self._conditions)
        ]
        jumps = events.jumps.count, events.jumps.are_numbers, events.jumps.times is None
        return events.traced_ends, events.are_located, jumps, *declared, *branches


def _captured_rates(captures: Captures, cost: Cost | None, lanes: int) -> list[Bound]:
    """`f`, and then the rate of the running cost if there is one."""
    call = captures.call
    rates = [captures.capture("f", call.model.f.leaves, FlatModel.rhs, lanes=lanes)]
    if cost is not None and cost.running is not None:
        rates.append(captures.capture("running", (cost.running,), running_rate))
    return rates


def _never_called(times: Array, z: Array, *_: Array) -> Array:
    """The action of a `Scheduled` that has no times."""
    return z
