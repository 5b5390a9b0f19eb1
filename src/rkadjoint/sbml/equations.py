"""The differential equations of a network, over the time, a state and the parameters."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from rkadjoint.sbml import terms
from rkadjoint.sbml.files import UnsupportedError
from rkadjoint.sbml.mathml import rate_name
from rkadjoint.sbml.network import Network
from rkadjoint.sbml.terms import Term, apply, symbol


class Equations:
    """The states of a network, their slopes and starts, and the meaning of each symbol.

    The states are the species, and whatever else a rate rule or an event changes. Each holds what
    its symbol means, but for a concentration in a compartment that varies. That is held as an
    amount unless it has a rate rule, so that the compartment's rate of change is not needed.

    Attributes:
        network: The network.
        states: The ids of the states.
        slopes: The slope of each.
        starts: The value of each at time 0, before any event.
        meanings: The value of each symbol, by its term.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        changed = {*network.species, *network.rates}
        changed.update(name for event in network.transitions for name in event.assignments)
        self.states = [name for name in network.initial if name in changed]
        varying = self._varying()
        self._held_as_amounts = {
            name
            for name, species in network.species.items()
            if species.is_concentration
            and species.compartment in varying
            and name not in network.rates
        }

        formulas = network.rules | self._rates_of_change(varying)
        self._check_uses(formulas)
        at_start = self._resolved(formulas | network.initial, {terms.TIME: terms.ZERO})
        values = {name: at_start[symbol(name)] for name in network.initial}
        for k, name in enumerate(self.states):
            values[name] = apply("/", terms.leaf("state", k), self._factor(name))
        self.meanings = self._resolved(formulas | values, {})
        self.slopes = self.meaning([self._slope(name) for name in self.states])
        held = [self.held(name, symbol(name)) for name in self.states]
        self.starts = terms.substitute(held, at_start)

    def meaning(self, formulas: Sequence[Term]) -> list[Term]:
        """Return formulas with each of the model's symbols replaced by its meaning."""
        return terms.substitute(formulas, self.meanings)

    def held(self, name: str, value: Term) -> Term:
        """Return what a state holds when its symbol has this value."""
        return apply("*", value, self._factor(name))

    def diluting_size(self, name: str) -> Term:
        """Return the size by which a state has been divided: its compartment's, or 1."""
        species = self.network.species.get(name)
        if species is None or not species.is_concentration or name in self._held_as_amounts:
            return terms.ONE
        return symbol(species.compartment)

    def _factor(self, name: str) -> Term:
        if name in self._held_as_amounts:
            return symbol(self.network.species[name].compartment)
        return terms.ONE

    def _slope(self, name: str) -> Term:
        if name in self.network.rates:
            return self.network.rates[name]
        species = self.network.species.get(name)
        if species is None or species.change is terms.ZERO:
            return terms.ZERO
        return apply("/", species.change, self.diluting_size(name))

    def _varying(self) -> set[str]:
        """Return the symbols that may change with time."""
        rules = self.network.rules
        varying = set(self.states)
        for name in self._in_order(rules):
            if any(
                part is terms.TIME
                or (part.kind == "symbol" and (part.value in varying or "(" in part.value))
                for part in terms.ordered([rules[name]])
            ):
                varying.add(name)
        return varying

    def _rates_of_change(self, varying: set[str]) -> dict[str, Term]:
        """Return the formulas for `rateOf`, where they need no differentiation of a rule."""
        network = self.network
        rates = {name: terms.ZERO for name in network.rules if name not in varying}
        rates |= {name: self._slope(name) for name in network.initial}
        for name in self._held_as_amounts & network.initial.keys():
            compartment = network.species[name].compartment
            of_amount = rates.pop(name)
            if compartment in rates:
                dilution = apply("*", symbol(name), rates[compartment])
                rates[name] = apply("/", apply("-", of_amount, dilution), symbol(compartment))
        return {rate_name(x): rate for x, rate in rates.items() if rate_name(x) in network.uses}

    def _check_uses(self, formulas: Mapping[str, Term]) -> None:
        for name, place in self.network.uses.items():
            if name in formulas or name in self.network.initial:
                continue
            if "(" in name and name.partition("(")[2][:-1] in [*self.network.initial, *formulas]:
                raise UnsupportedError(
                    f"{place}: {name} is not supported, as an assignment rule decides that rate."
                )
            raise ValueError(f"{place}: a formula uses {name!r}, which is not declared.")

    def _in_order(self, formulas: Mapping[str, Term]) -> list[str]:
        """Return the names of some formulas, each after those that it uses."""
        needs = {
            name: [used for used in terms.leaves([formula], "symbol") if used in formulas]
            for name, formula in formulas.items()
        }
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = error.args[1]
            place = self.network.uses.get(circle[0], self.network.path)
            raise ValueError(
                f"{place}: the formulas of {' -> '.join(circle)} use each other in a circle."
            ) from None

    def _resolved(self, formulas: Mapping[str, Term], known: dict[Term, Term]) -> dict[Term, Term]:
        """Return what is `known`, and each formula with no symbol left in it."""
        resolved = dict(known)
        for name in self._in_order(formulas):
            resolved[symbol(name)] = terms.substitute([formulas[name]], resolved)[0]
        return resolved
