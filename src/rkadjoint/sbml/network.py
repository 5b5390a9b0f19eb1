"""What an SBML file declares, as terms over its own symbols."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rkadjoint.sbml import terms
from rkadjoint.sbml.files import UnsupportedError, read_document
from rkadjoint.sbml.mathml import MathReader
from rkadjoint.sbml.terms import Term, apply, symbol


class Species(NamedTuple):
    """A species. `change` is what the reactions add to its amount in a unit of time."""

    compartment: str
    is_concentration: bool
    change: Term


class Transition(NamedTuple):
    """An event of SBML, which makes its assignments when its trigger turns true."""

    place: str
    trigger: Term
    assignments: dict[str, Term]
    was_true: bool
    is_persistent: bool
    uses_trigger_time: bool


@dataclass
class Network:
    """The declarations of a model.

    Attributes:
        path: Its file.
        params: The numbers that a user may change. Each is a "parameter" among the terms.
        unset: Those of `params` for which the file gives no value.
        initial: The value at time 0 of each symbol that is not in `rules`.
        rules: The symbols that always equal a formula: assignment rules and reactions' rates.
        rates: The rate rules.
        species: The species.
        transitions: The events.
        uses: For each symbol that a formula names, the first place at which one does.
    """

    path: Path
    params: dict[str, float] = field(default_factory=dict)
    unset: set[str] = field(default_factory=set)
    initial: dict[str, Term] = field(default_factory=dict)
    rules: dict[str, Term] = field(default_factory=dict)
    rates: dict[str, Term] = field(default_factory=dict)
    species: dict[str, Species] = field(default_factory=dict)
    transitions: list[Transition] = field(default_factory=list)
    uses: dict[str, str] = field(default_factory=dict)

    def event_formulas(self) -> list[Term]:
        """Return the triggers of the events, and the values that they assign."""
        return [
            x for event in self.transitions for x in (event.trigger, *event.assignments.values())
        ]


def read_network(path: Path) -> Network:
    """Read an SBML file, and refuse by name what is not supported."""
    # The document owns the memory of its model, so it must outlive the reading.
    document = read_document(path)
    return _NetworkReader(path, document.getModel()).read()


class _NetworkReader:
    """One pass over libSBML's model."""

    def __init__(self, path: Path, model: Any) -> None:
        self._model = model
        self._math = MathReader(path, model)
        self._network = Network(path, uses=self._math.uses)

    def read(self) -> Network:
        model = self._model
        network = self._network
        for compartment in model.getListOfCompartments():
            size = compartment.getSize() if compartment.isSetSize() else 1.0
            self._declare(compartment, self._parameter(compartment.getId(), size))
        for parameter in model.getListOfParameters():
            self._declare(parameter, self._parameter(parameter.getId(), _value(parameter)))
        for species in model.getListOfSpecies():
            self._read_species(species)
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)
        self._read_initial_assignments()
        for rule in model.getListOfRules():
            self._read_rule(rule)
        for event in model.getListOfEvents():
            self._read_event(event)
        return network

    def _invalid(self, element: Any, cause: str) -> ValueError:
        return ValueError(f"{self._math.place(element)}: {cause}.")

    def _unsupported(self, element: Any, feature: str) -> UnsupportedError:
        return UnsupportedError(f"{self._math.place(element)}: {feature} are not supported.")

    def _parameter(self, name: str, value: float | None) -> Term:
        self._network.params[name] = np.nan if value is None else value
        if value is None:
            self._network.unset.add(name)
        return terms.leaf("parameter", name)

    def _declare(self, element: Any, value: Term, is_rule: bool = False) -> None:
        name = element.getId()
        if name in self._network.initial or name in self._network.rules:
            raise self._invalid(element, f"the id {name!r} is declared twice")
        (self._network.rules if is_rule else self._network.initial)[name] = value

    def _read_species(self, species: Any) -> None:
        name = species.getId()
        compartment = self._model.getCompartment(species.getCompartment())
        if compartment is None:
            raise self._invalid(species, f"there is no compartment {species.getCompartment()!r}")
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        is_concentration = not (species.getHasOnlySubstanceUnits() or is_point)
        size = symbol(compartment.getId())
        if species.isSetInitialAmount():
            amount = terms.number(species.getInitialAmount())
            value = apply("/", amount, size) if is_concentration else amount
        elif species.isSetInitialConcentration():
            concentration = terms.number(species.getInitialConcentration())
            value = concentration if is_concentration else apply("*", concentration, size)
        else:
            value = self._parameter(name, None)
        self._declare(species, value)
        self._network.species[name] = Species(compartment.getId(), is_concentration, terms.ZERO)

    def _read_reaction(self, reaction: Any) -> None:
        name = reaction.getId()
        if reaction.isSetFast() and reaction.getFast():
            raise self._unsupported(reaction, "fast reactions")
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise self._invalid(reaction, f"the reaction {name!r} has no kinetic law")
        own = law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        local = {x.getId(): self._parameter(f"{name}.{x.getId()}", _value(x)) for x in own}
        self._declare(reaction, self._math.read(law, local), is_rule=True)
        for reference in reaction.getListOfReactants():
            self._add_change(reference, "-", symbol(name))
        for reference in reaction.getListOfProducts():
            self._add_change(reference, "+", symbol(name))

    def _add_change(self, reference: Any, sign: str, rate: Term) -> None:
        """Add a reaction's effect on one of its reactants or products."""
        name = reference.getSpecies()
        species = self._model.getSpecies(name)
        if species is None:
            raise self._invalid(reference, f"there is no species {name!r}")
        count = terms.number(reference.getStoichiometry() if reference.isSetStoichiometry() else 1)
        has_formula = reference.isSetStoichiometryMath()
        if has_formula:
            count = self._math.read(reference.getStoichiometryMath())
        if reference.isSetId():
            self._declare(reference, count, is_rule=has_formula)
            count = symbol(reference.getId())
        if species.getBoundaryCondition() or species.getConstant():
            return
        factor = species.getConversionFactor() or self._model.getConversionFactor()
        if factor:
            self._math.uses.setdefault(factor, self._math.place(species))
            count = apply("*", count, symbol(factor))
        before = self._network.species[name]
        change = apply(sign, before.change, apply("*", count, rate))
        self._network.species[name] = before._replace(change=change)

    def _target(self, element: Any, name: str) -> str:
        """Return the name of what an element assigns, if that can be assigned."""
        if name in self._network.rules:
            raise self._invalid(element, f"{name!r} is assigned, but a formula already defines it")
        if name not in self._network.initial:
            raise self._invalid(element, f"{name!r} is assigned, but it is not declared")
        return name

    def _read_initial_assignments(self) -> None:
        assigned = set()
        for assignment in self._model.getListOfInitialAssignments():
            if not assignment.isSetMath():
                continue
            name = self._target(assignment, assignment.getSymbol())
            if name in assigned:
                raise self._invalid(assignment, f"{name!r} has two initial assignments")
            assigned.add(name)
            self._network.initial[name] = self._math.read(assignment)
            self._network.params.pop(name, None)

    def _read_rule(self, rule: Any) -> None:
        network = self._network
        if not rule.isSetMath():
            return
        if rule.isAlgebraic():
            raise self._unsupported(rule, "algebraic rules")
        name = self._target(rule, rule.getVariable())
        if name in network.rates:
            raise self._invalid(rule, f"{name!r} has two rules")
        if name in network.species and network.species[name].change is not terms.ZERO:
            raise self._invalid(rule, f"both a rule and a reaction change the species {name!r}")
        if rule.isRate():
            network.rates[name] = self._math.read(rule)
        else:
            network.rules[name] = self._math.read(rule)
            del network.initial[name]
            network.params.pop(name, None)

    def _read_event(self, event: Any) -> None:
        trigger = event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            return
        if event.isSetDelay() and event.getDelay().isSetMath():
            raise self._unsupported(event, "events with a delay")
        if event.isSetPriority() and event.getPriority().isSetMath():
            raise self._unsupported(event, "events with a priority")
        assignments = {
            self._target(assignment, assignment.getVariable()): self._math.read(assignment)
            for assignment in event.getListOfEventAssignments()
            if assignment.isSetMath()
        }
        is_level_2 = event.getLevel() == 2
        self._network.transitions.append(
            Transition(
                self._math.place(event),
                self._math.read(trigger),
                assignments,
                was_true=is_level_2 or trigger.getInitialValue(),
                is_persistent=is_level_2 or trigger.getPersistent(),
                uses_trigger_time=event.getUseValuesFromTriggerTime(),
            )
        )


def _value(parameter: Any) -> float | None:
    return parameter.getValue() if parameter.isSetValue() else None
