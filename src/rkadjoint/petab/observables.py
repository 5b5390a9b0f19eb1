"""The table of observables: what is measured, on which scale, and with what noise."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from rkadjoint.petab.infix import parse
from rkadjoint.petab.parameters import SCALES
from rkadjoint.petab.tables import TableRow
from rkadjoint.sbml import terms
from rkadjoint.sbml.equations import Equations
from rkadjoint.sbml.terms import Term, apply

REQUIRED = ("observableId", "observableFormula", "noiseFormula")
OPTIONAL = ("observableName", "observableTransformation", "noiseDistribution")
PREDICTION = "the prediction"
"""The parameter that stands for an observable in the formula of its noise."""

_BUILT_IN = {
    "time": terms.TIME,
    "pi": terms.number(math.pi),
    "inf": terms.number(math.inf),
    "true": terms.TRUE,
    "false": terms.FALSE,
}


class Observable(NamedTuple):
    """An observable. Its placeholders are parameters of its terms.

    Attributes:
        name: Its id.
        formula: Its value, on the linear scale.
        noise: The width of its noise. It reads `PREDICTION` in place of the state, if it can.
        noise_reads_state: Whether it cannot.
        scale: The scale on which the noise is added.
        distribution: "normal" or "laplace".
        counts: How many placeholders each column of the measurements fills.
    """

    name: str
    formula: Term
    noise: Term
    noise_reads_state: bool
    scale: str
    distribution: str
    counts: dict[str, int]

    def on_its_scale(self) -> Term:
        """Return the value on the scale of the noise."""
        if self.scale == "lin":
            return self.formula
        base = terms.number(math.log(10) if self.scale == "log10" else 1)
        return apply("/", apply("log", self.formula), base)

    def overrides(self, row: TableRow, column: str) -> dict[str, float | str]:
        """Return what a measurement puts in the placeholders of one of its columns."""
        entries = row.entries(column)
        if len(entries) != self.counts[column]:
            raise row.invalid(
                f"{column} has {len(entries)} entries, but the formulas of {self.name!r} have "
                f"{self.counts[column]} placeholders for them."
            )
        return {f"{column[:-1]}{k}_{self.name}": entry for k, entry in enumerate(entries, 1)}


def read_observables(rows: Mapping[str, TableRow], equations: Equations) -> dict[str, Observable]:
    """Read the table, in which a formula may use the observables above it."""
    known = _BUILT_IN | {key.value: term for key, term in equations.meanings.items()}
    observables = {}
    for name, row in rows.items():
        observables[name] = observable = _read_observable(name, row, known)
        if not observable.counts["observableParameters"]:
            known.setdefault(name, observable.formula)
    return observables


def _read_observable(name: str, row: TableRow, known: Mapping[str, Term]) -> Observable:
    counts = {"observableParameters": 0, "noiseParameters": 0}
    placeholder = re.compile(rf"(observableParameter|noiseParameter)([1-9]\d*)_{re.escape(name)}")
    own: dict[str, Term] = {}

    def meaning(used: str) -> Term:
        match = placeholder.fullmatch(used)
        if match and (own or match[1] == "observableParameter"):
            counts[f"{match[1]}s"] = max(counts[f"{match[1]}s"], int(match[2]))
            return terms.leaf("parameter", used)
        if used not in known and used not in own:
            raise ValueError(f"{used!r} is neither in the model nor in the table of parameters.")
        return known[used] if used in known else own[used]

    def read(column: str) -> Term:
        text = row.name(column)
        try:
            return terms.as_number(parse(text, meaning))
        except ValueError as error:
            raise row.invalid(f"{column} is {text[:80]!r}, and {error}") from None

    own[name] = formula = read("observableFormula")
    noise = read("noiseFormula")
    reads_state = False
    if terms.leaves([noise], "state"):
        (rewritten,) = terms.substitute([noise], {formula: terms.leaf("parameter", PREDICTION)})
        reads_state = bool(terms.leaves([rewritten], "state"))
        noise = noise if reads_state else rewritten
    scale = row.choice("observableTransformation", SCALES, "lin")
    distribution = row.choice("noiseDistribution", ("normal", "laplace"), "normal")
    return Observable(name, formula, noise, reads_state, scale, distribution, counts)
