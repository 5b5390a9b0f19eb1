"""Small SBML models and PEtab problems, written to files from a few words each."""

import libsbml

PROBLEM = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""


def _make(create, math=None, **attributes):
    element = create()
    for name, value in attributes.items():
        getattr(element, f"set{name[0].upper()}{name[1:]}")(value)
    if math is not None:
        element.setMath(libsbml.parseL3Formula(math))
    return element


def write_model(
    folder,
    *,
    size=1.0,
    species=(),
    parameters=(),
    reactions=(),
    initial=(),
    rules=(),
    rates=(),
    functions=(),
    events=(),
    level=(3, 2),
    edit=None,
):
    """Write a model with one compartment, `cell`, and return its path.

    A species has a concentration or a dict of attributes. A reaction is (reactants, products,
    law), and an event is (trigger, assignments) with perhaps a dict of the trigger's attributes.
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    _make(model.createCompartment, id="cell", size=size, constant=False)
    for name, given in dict(species).items():
        flags = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
        own = given if isinstance(given, dict) else {"initialConcentration": given}
        _make(model.createSpecies, id=name, compartment="cell", **flags | own)
    for name, value in dict(parameters).items():
        own = {} if value is None else {"value": value}
        _make(model.createParameter, id=name, constant=False, **own)
    for k, (reactants, products, law) in enumerate(reactions):
        reaction = _make(model.createReaction, id=f"r{k}", reversible=False, fast=False)
        for create, names in (
            (reaction.createReactant, reactants),
            (reaction.createProduct, products),
        ):
            for name in names.split():
                _make(create, species=name, stoichiometry=1.0, constant=True)
        _make(reaction.createKineticLaw, law)
    for create, key, formulas in (
        (model.createFunctionDefinition, "id", functions),
        (model.createInitialAssignment, "symbol", initial),
        (model.createAssignmentRule, "variable", rules),
        (model.createRateRule, "variable", rates),
    ):
        for name, formula in dict(formulas).items():
            _make(create, formula, **{key: name})
    for trigger, assignments, *more in events:
        event = _make(model.createEvent, useValuesFromTriggerTime=True)
        _make(
            event.createTrigger, trigger, **{"initialValue": True, "persistent": True} | dict(*more)
        )
        for name, formula in assignments.items():
            _make(event.createEventAssignment, formula, variable=name)
    if edit is not None:
        edit(model)
    path = folder / "model.xml"
    path.write_text(libsbml.writeSBMLToString(document))
    return path


TABLES = {
    "parameters": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
        k|log10|0.01|100|0.8|1
        gain|lin|0|10|2|1
        noise|log|0.01|10|0.3|1""",
    "conditions": """conditionId|A
        low|1
        high|3""",
    "observables": """observableId|observableFormula|noiseFormula
        signal|gain * A|noise""",
    "measurements": """observableId|simulationConditionId|time|measurement
        signal|low|1|1.0
        signal|high|1|2.5
        signal|high|2|1.5""",
}


def write_problem(folder, model=(), **tables):
    """Write a problem on A <-> B, whose tables have bars for tabs, and return its path."""
    reactions = [("A", "B", "cell * k * A"), ("B", "A", "cell * back * B")]
    exchange = {"species": {"A": 1, "B": 0}, "parameters": {"k": 1, "back": 0}}
    write_model(folder, **exchange | {"reactions": reactions} | dict(model))
    for name, text in (TABLES | tables).items():
        lines = (line.strip().replace("|", "\t") + "\n" for line in text.splitlines())
        (folder / f"{name}.tsv").write_text("".join(lines), encoding="utf-8")
    path = folder / "problem.yaml"
    path.write_text(PROBLEM)
    return path
