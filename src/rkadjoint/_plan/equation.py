"""The ODE of a call, put together from the user's functions.

Its state is the user's, then the integrals of a running cost, then the time of the latest event,
then the branches that a recorded `f` holds. The last two kinds change only at events.
"""

from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import astype, is_inexact
from rkadjoint._derivatives.operation import SolveOperation
from rkadjoint._events.saltation import CHOICE
from rkadjoint._methods.catalogue import is_stiff
from rkadjoint._plan import policy
from rkadjoint._plan.arguments import events as user
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.cost import Cost, running_rate
from rkadjoint._plan.arguments.events import Event, Scheduled
from rkadjoint._plan.arguments.model import FlatModel
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.capture import Bound, Captures
from rkadjoint._problem.equation import Action, EventGroup, Events, Ode
from rkadjoint._typing import Array, Arrays


class _Term(NamedTuple):
    """`f`, or the rate of a running cost."""

    bound: Bound
    branches: Any
    """Its `Branches`, or None."""
    held: slice


class Equation:
    """With `locates`, the steps land on the branches of a recorded model."""

    def __init__(
        self, captures: Captures, cost: Cost | None = None, lanes: int = 1, locates: bool = True
    ) -> None:
        call, engine = captures.call, captures.engine
        self.adapter, self.xp, self.count = (
            engine.adapter,
            engine.adapter.traced_xp,
            call.layout.size,
        )
        rates = [captures.capture("f", call.model.f.leaves, FlatModel.rhs, lanes=lanes)]
        if cost is not None and cost.running is not None:
            rates.append(captures.capture("running", (cost.running,), running_rate))
        self.running_shape = rates[-1].captured.shape if len(rates) > 1 else ()
        self.controlled = sum(prod(bound.captured.shape) for bound in rates)
        self.size, self.terms = self.controlled + bool(call.events), []
        mass = call.options.mass
        locates = locates and call.options.stepping == "adaptive"
        # Newton's method for a consistent state must be free to change the branches on the state.
        of_state = not (mass and mass.constraints)
        for bound in rates:
            branches = engine.branches(bound.captured, of_state) if locates else None
            start, self.size = self.size, self.size + (branches.size if branches else 0)
            self.terms.append(_Term(bound, branches, slice(start, self.size)))
        self.held = [term for term in self.terms if term.branches]
        families = [*map(self._located, self.held), *self._jumps(call), *self._declared(captures)]
        traced_ends = (False, False) if call.differentiates else call.traced_ends
        events = Events(tuple(families), traced_ends=traced_ends)
        if self.held:
            events = events._replace(hold=self._hold, first_held=self.held[0].held.start)
        self.shape = traced_ends, *(tuple(callable(x) or x for x in family) for family in families)
        """Equal for equal equations, if all that was captured is equal."""

        f, key = rates[0].captured, captures.key
        rhs, first_rhs = f.again or f.function, f.again and f.function
        if len(captures.all) > 1 or self.size > self.count:
            stateful = any(bound.captured.again for bound in rates)
            rhs, first_rhs = (
                partial(self._rhs, False),
                partial(self._rhs, True) if stateful else None,
            )
        ode = Ode(
            rhs,
            self.size,
            captures.array_count,
            sum(bound.captured.footprint for bound in rates),
            self.controlled,
            key and (key, self.shape),
            captures.fault,
            rates[-1].captured.best_lanes and f.best_lanes,
            first_rhs,
            events,
            self.count,
            mass,
            fleeting=any(bound.captured.fleeting for bound in rates),
            best_workers=f.best_workers,
        )
        if first_rhs and is_stiff(call.options.method):
            raise ValueError(
                f"method is {call.options.method!r}, whose Jacobian needs an f that gives the same "
                "at each call, but f is random or keeps statistics. Use an explicit method."
            )
        # Whatever holding the branches may waste, as many steps are left as without it.
        options = (
            replace(call.options, max_steps=2 * call.options.max_steps)
            if self.held
            else policy.options_on(engine, call.outline)
        )
        self.flow = SolveOperation(self.adapter, ode, options)

    def _rhs(self, first_pass: bool, t: Array, z: Array, *params: Array) -> Array:
        xp, y, parts = self.xp, z[: self.count], []
        for bound, branches, held in self.terms:
            if branches:
                rate = branches.value(z[held], t, y, *bound.arrays(params))
            else:
                rate = bound((t, y), params, first_pass)
            parts.append(
                astype(self.adapter, rate if rate.ndim == 1 else xp.reshape(rate, (-1,)), z.dtype)
            )
        if self.size > self.controlled:
            parts.append(xp.zeros_like(z[self.controlled :]))
        return xp.concat(parts)

    # The branches of a recorded model

    def _chosen(self, term: _Term, which: Any, t: Array, z: Array, params: Arrays) -> Array:
        held = term.branches.choose(
            z[term.held], which, t, z[: self.count], *term.bound.arrays(params)
        )
        return self.xp.concat([z[: term.held.start], held, z[term.held.stop :]])

    def _all_chosen(self, t: Array, z: Array, params: Arrays) -> Array:
        for term in self.held:
            z = self._chosen(term, np.ones(term.branches.conditions), t, z, params)
        return z

    def _hold(self, t: Array, z: Array, on: bool, *params: Array) -> Array:
        first = self.held[0].held.start
        z = self.xp.concat([z[:first], self.xp.zeros_like(z[first:]) + float(on)])
        return self._all_chosen(t, z, params)

    def _located(self, term: _Term) -> EventGroup:
        bound, branches, held = term

        def condition(t: Array, z: Array, *params: Array) -> Array:
            return branches.margins(z[held], t, z[: self.count], *bound.arrays(params))

        def action(
            t: Array, _: Array, z: Array, which: Array, sides: Array, *params: Array
        ) -> Array:
            return self._chosen(term, which, t + sides[CHOICE, 0], z, params)

        return EventGroup(branches.conditions, condition, action, direction=-1, is_located=True)

    # What the user declares

    @staticmethod
    def _jumps(call: CheckedCall) -> list[EventGroup]:
        _, numbers, function = call.known[0]
        if not numbers.size:
            return []
        at_t0 = at_t1 = True
        if call.differentiates and function is None and call.times.span and not call.batch:
            # A jump at an end has f called beyond the span, so it counts only if it may be moving.
            values = [
                values_of(call.adapter, x) for x in call.arrays if is_inexact(call.adapter, x)
            ]
            at_t0, at_t1 = (
                any(x is None or bool((x == end).any()) for x in values) for end in call.times.span
            )
        return [EventGroup(numbers.size, marks_switch=True, at_ends=(at_t0, at_t1))]

    def _declared(self, captures: Captures) -> list[EventGroup]:
        sizes = iter(known.numbers.size for known in captures.call.known[1:])
        self.rows = [
            next(sizes) if isinstance(event, Scheduled) else captures.call.rows_of(event)
            for event in captures.call.events
        ]
        """For each event, how many outputs report it."""
        return [
            self._scheduled(captures, event, rows)
            if isinstance(event, Scheduled)
            else self._event(captures, event, rows)
            for event, rows in zip(captures.call.events, self.rows, strict=True)
            if rows
        ]

    def _record(self, t: Array, _: Array, z: Array, *unused: Array) -> Array:
        time = astype(self.adapter, self.xp.reshape(t, (1,)), z.dtype)
        return self.xp.concat([z[: self.controlled], time, z[self.controlled + 1 :]])

    def _acting(self, call: CheckedCall, bound: Bound, numbered: int = 0) -> Action:
        if bound.captured.again and call.differentiates:
            raise ValueError(
                "An event's action is random or keeps statistics, which sensitivities cannot "
                "repeat. Draw its noise beforehand, or differentiate solve."
            )

        def action(
            t: Array, _: Array, z: Array, which: Array, sides: Array, *params: Array
        ) -> Array:
            leading: Arrays = t, z[: self.count]
            if numbered:
                order = self.adapter.conversions.asarray(np.arange(numbered), which.dtype, which)
                leading += (self.xp.sum(which * order, axis=0),)
            # A backend that can repeat an action tells the passes of a solve apart itself.
            z = self.xp.concat([bound(leading, params, first_pass=True), z[self.count :]])
            return self._all_chosen(t + sides[CHOICE, 0], z, params) if self.held else z

        return action

    def _event(self, captures: Captures, event: Event, rows: int) -> EventGroup:
        test, act = event.condition, event.action
        bound = captures.capture("condition", (test,), user.flat_condition)
        acting = act and captures.capture_action("action", act, user.flat_action)
        return EventGroup(
            1,
            lambda t, z, *params: bound((t, z[: self.count]), params),
            self._acting(captures.call, acting) if isinstance(acting, Bound) else None,
            self._record,
            rows,
            int(np.sign(event.direction)),
            int(event.terminal),
            marks_switch=act is None and event.terminal != 1,
        )

    def _scheduled(self, captures: Captures, event: Scheduled, count: int) -> EventGroup:
        bound = captures.capture_action(
            ("scheduled", count),
            event.action,
            partial(user.flat_scheduled_action, count=count),
            (*captures.start(), np.zeros(())),
        )
        return EventGroup(
            count, None, self._acting(captures.call, bound, count), self._record, count
        )
