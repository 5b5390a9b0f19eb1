"""The table of conditions, as parameters of one model that serves them all."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import rkadjoint
from rkadjoint.petab.tables import TableRow
from rkadjoint.sbml import terms
from rkadjoint.sbml.equations import Equations
from rkadjoint.sbml.network import Network
from rkadjoint.sbml.terms import Formulas, Term, apply

REQUIRED = ("conditionId",)
OPTIONAL = ("conditionName",)

Lookup = Callable[[TableRow, float | str], Any]
"""Gives the number or the `Parameter` that an entry of a row stands for."""


class ConditionTable:
    """The conditions that are in use. Each column gives `p` a value, and a flag that it is set.

    Attributes:
        columns: The ids that the conditions set, each with a row of a table that has it.
    """

    def __init__(self, rows: Mapping[str, TableRow], lookup: Lookup) -> None:
        self.columns = {
            column: row
            for row in rows.values()
            for column in row.cells
            if column not in (*REQUIRED, *OPTIONAL)
        }
        self._values = {
            name: {x: _read_value(row, x, lookup) for x in self.columns if row.text(x)}
            for name, row in rows.items()
        }

    def constants(self, condition: str) -> dict[str, Any]:
        """Return what a condition adds to `p`."""
        values = self._values[condition]
        constants = {_value_name(column): values.get(column, 0.0) for column in self.columns}
        return constants | {_flag_name(column): float(column in values) for column in self.columns}

    def override(self, network: Network) -> None:
        """Make the initial values of a network those of the condition, where that sets them."""
        for column, row in self.columns.items():
            if column in network.rules:
                raise row.invalid(
                    f"{column!r} cannot be set, as a formula of the model defines it."
                )
            if column in network.initial:
                network.initial[column] = self._where_set(
                    column, _value(column), network.initial[column]
                )
                continue
            if not self._is_always_set(column):
                raise row.invalid(
                    f"{column!r} is not in the model, so every condition must set it."
                )
            network.initial[column] = _value(column)

    def restart(self, equations: Equations) -> rkadjoint.Scheduled | None:
        """Return the event that sets the condition's states after pre-equilibration, if any."""
        if self.columns.keys().isdisjoint(equations.states):
            return None
        state = [terms.leaf("state", k) for k in range(len(equations.states))]
        for k, name in enumerate(equations.states):
            if name in self.columns:
                state[k] = self._where_set(name, equations.held(name, _value(name)), state[k])
        return rkadjoint.Scheduled([0.0], partial(_action, Formulas(equations.meaning(state))))

    def _is_always_set(self, column: str) -> bool:
        return all(column in values for values in self._values.values())

    def _where_set(self, column: str, value: Term, otherwise: Term) -> Term:
        if self._is_always_set(column):
            return value
        return apply("where", terms.leaf("parameter", _flag_name(column)), value, otherwise)


def _read_value(row: TableRow, column: str, lookup: Lookup) -> Any:
    entries = row.entries(column)
    if len(entries) > 1:
        raise row.invalid(f"{column} is {row.text(column)!r}. Give one number or one id.")
    return lookup(row, entries[0])


def _value_name(column: str) -> str:
    return f"{column} of the condition"


def _flag_name(column: str) -> str:
    return f"{column} is set"


def _value(column: str) -> Term:
    return terms.leaf("parameter", _value_name(column))


def _action(formulas: Formulas, t: Any, y: Any, p: Any, index: Any) -> Any:
    return formulas(t, y, p)
