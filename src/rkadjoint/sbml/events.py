"""The events of SBML as events of a solve.

One action does all that happens at an instant: it makes its own assignments, and then those of the
events that these set off, in rounds. So triggers are judged exactly, as true or false, and the
solve only has to find where one turns true as time passes.
"""

from collections.abc import Sequence

import rkadjoint
from rkadjoint.sbml import terms
from rkadjoint.sbml.equations import Equations
from rkadjoint.sbml.terms import FALSE, TRUE, Formulas, Term, apply
from rkadjoint.sbml.triggers import crossing

SPARE_ROUNDS = 4
"""Events may set each other off for one round each, and so many more. Then the state is NaN."""
NEVER = terms.number(-1)
"""The time of the last firing before there has been one."""


class HybridSystem:
    """Equations with their events.

    Events with different triggers may fire at one time, and then each must see the values from
    before the first. So if one reads what another assigns, further states remember the time of the
    last firing, and those values.

    Attributes:
        states: The names of the states. There is at least one.
        slopes: The slope of each.
        starts: The value of each after the events that fire at time 0.
        events: The events for `solve`.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._transitions = transitions = equations.network.transitions
        self._own = [terms.leaf("state", k) for k in range(len(equations.states))]
        self._triggers = list(
            map(terms.as_truth, equations.meaning([event.trigger for event in transitions]))
        )
        self._assignments = [self._held_values(event.assignments) for event in transitions]
        self._sizes = equations.meaning(list(map(equations.diluting_size, equations.states)))

        moving = {terms.TIME}
        moving.update(
            y
            for y, slope in zip(self._own, equations.slopes, strict=True)
            if slope is not terms.ZERO
        )
        crossings = {
            trigger: crossing(event.place, trigger, moving)
            for trigger, event in zip(self._triggers, transitions, strict=True)
        }
        watched = {trigger: found for trigger, found in crossings.items() if found is not None}
        self._remembered = self._shared_states() if len(watched) > 1 else []

        self.states = list(equations.states)
        self.starts = self._after_start()
        if self._remembered or not self.states:
            self.states += ["last firing", *(f"{self.states[k]} before" for k in self._remembered)]
            self.starts += [NEVER, *[terms.ZERO] * len(self._remembered)]
        self.slopes = equations.slopes + [terms.ZERO] * (len(self.states) - len(self._own))
        self.events = [
            rkadjoint.Event(
                rkadjoint.jit(Formulas([condition])),
                rkadjoint.jit(Formulas(self._after_crossing(trigger))),
                direction=direction,
                across_actions=False,
            )
            for trigger, (condition, direction) in watched.items()
            if self._own
        ]

    def _held_values(self, assignments: dict[str, Term]) -> dict[int, Term]:
        """Return what an event puts in the states, by their indices."""
        equations = self._equations
        values = equations.meaning([equations.held(*item) for item in assignments.items()])
        return dict(zip(map(equations.states.index, assignments), values, strict=True))

    def _shared_states(self) -> list[int]:
        """Return the states that an event assigns, and one with another trigger needs as it was."""
        shared: set[int] = set()
        pairs = list(zip(self._triggers, self._assignments, strict=True))
        for event, (trigger, values) in zip(self._transitions, pairs, strict=True):
            formulas = list(values.values()) if event.uses_trigger_time else []
            if not event.is_persistent:
                formulas.append(trigger)
            assigned = {k for other, theirs in pairs if other is not trigger for k in theirs}
            shared |= assigned.intersection(terms.leaves(formulas, "state"))
        return sorted(shared)

    def _at(self, formulas: Sequence[Term], state: Sequence[Term]) -> list[Term]:
        return terms.substitute(formulas, dict(zip(self._own, state, strict=True)))

    def _after_start(self) -> list[Term]:
        fires = [
            FALSE if event.was_true else trigger
            for event, trigger in zip(self._transitions, self._triggers, strict=True)
        ]
        after = self._cascade(fires, self._own, self._triggers)
        at_zero = terms.substitute(after, {terms.TIME: terms.ZERO})
        return self._at(at_zero, self._equations.starts)

    def _after_crossing(self, trigger: Term) -> list[Term]:
        """Return the whole state after a trigger has turned true with time."""
        earlier = list(self._own)
        memory = []
        if self._remembered:
            is_same_instant = apply("==", terms.TIME, terms.leaf("state", len(earlier)))
            for place, k in enumerate(self._remembered, len(earlier) + 1):
                earlier[k] = apply("where", is_same_instant, terms.leaf("state", place), earlier[k])
            memory = [terms.TIME, *(earlier[k] for k in self._remembered)]
        fires = [TRUE if other is trigger else FALSE for other in self._triggers]
        return self._cascade(fires, earlier, self._triggers) + memory

    def _cascade(self, fires: list[Term], earlier: list[Term], truths: list[Term]) -> list[Term]:
        """Return the state after some events, and after all those that they set off.

        Args:
            fires: Whether each event fires in the first round.
            earlier: The state at which they were triggered.
            truths: The triggers as they stand.
        """
        state = self._own
        # Whether each event waits for its turn, and the state at which it was triggered.
        waiting = list(fires)
        triggered_at = [earlier] * len(fires)
        known = [apply("or", fire, truth) for fire, truth in zip(fires, truths, strict=True)]
        for _ in range(len(fires) + SPARE_ROUNDS):
            for k in range(len(fires)):
                if waiting[k] is FALSE:
                    continue
                state = self._execute(k, waiting[k], triggered_at[k], state)
                waiting[k] = FALSE
                now = self._at(self._triggers, state)
                for j in range(len(fires)):
                    if now[j] is truths[j]:
                        continue
                    turns_true = apply("and", now[j], apply("not", known[j]))
                    waiting[j] = apply("or", waiting[j], turns_true)
                    triggered_at[j] = _chosen(turns_true, state, triggered_at[j])
                    known[j] = now[j]
                truths = now
        for is_waiting in waiting:
            state = _chosen(is_waiting, [terms.NAN] * len(state), state)
        return state

    def _execute(self, k: int, fires: Term, earlier: list[Term], state: list[Term]) -> list[Term]:
        """Return the state after event `k` has had its turn, if it `fires`."""
        event = self._transitions[k]
        if not event.is_persistent:
            (was_true,) = self._at([self._triggers[k]], earlier)
            (is_true,) = self._at([self._triggers[k]], state)
            if is_true is not was_true:
                # At a crossing, rounding may have left the trigger false all along.
                fires = apply("and", fires, apply("or", is_true, apply("not", was_true)))
        assignments = self._assignments[k]
        values = self._at(list(assignments.values()), earlier if event.uses_trigger_time else state)
        after = list(state)
        for index, value in zip(assignments, values, strict=True):
            after[index] = value
        sizes = zip(self._at(self._sizes, state), self._at(self._sizes, after), strict=True)
        for index, (old, new) in enumerate(sizes):
            if new is not old:
                after[index] = apply("*", after[index], apply("/", old, new))
        return _chosen(fires, after, state)


def _chosen(condition: Term, if_true: list[Term], if_false: list[Term]) -> list[Term]:
    return [apply("where", condition, *pair) for pair in zip(if_true, if_false, strict=True)]
