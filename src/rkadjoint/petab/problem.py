"""`load`, and the likelihood that it makes of a problem's files."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

import rkadjoint
from rkadjoint.petab import conditions, measurements, observables, parameters
from rkadjoint.petab.index import read_index
from rkadjoint.petab.measurements import ConditionPair
from rkadjoint.petab.parameters import scaled, unscaled
from rkadjoint.petab.tables import NAME, TableRow, by_id, read_table, table_text
from rkadjoint.sbml import terms
from rkadjoint.sbml.equations import Equations
from rkadjoint.sbml.events import HybridSystem
from rkadjoint.sbml.files import UnsupportedError
from rkadjoint.sbml.model import solver_options
from rkadjoint.sbml.network import read_network
from rkadjoint.sbml.terms import Formulas, Term


class PetabProblem(rkadjoint.Likelihood):
    """The `Likelihood` of a PEtab problem, which `load` makes.

    `x` holds the estimated parameters on their scales, in the order of their table. There is an
    experiment for each pair of conditions, with its data on the scale of their noise.

    Attributes:
        files: The paths of all the problem's files.
    """

    def __init__(self, path: Path, **options: Any) -> None:
        files = read_index(path)
        self.files = [path, files.model, *(file for listed in files[1:] for file in listed)]
        self._parameter_rows = by_id(_read_tables(files.parameters, parameters), "parameterId")
        self._measurement_rows = _read_tables(files.measurements, measurements)
        if not self._measurement_rows:
            raise ValueError(f"{files.measurements[0]} has no measurements.")
        self._parameters = {
            name: parameters.read_parameter(row) for name, row in self._parameter_rows.items()
        }
        self._network = read_network(files.model)
        self._model_values = {
            name: value
            for name, value in self._network.params.items()
            if name not in self._network.unset
        }
        condition_rows = by_id(_read_tables(files.conditions, conditions), "conditionId")
        self._conditions = conditions.ConditionTable(self._in_use(condition_rows), self._lookup)
        observable_rows = by_id(_read_tables(files.observables, observables), "observableId")
        self._model_ids = {*self._network.initial, *self._network.rules}
        self._override_model()

        equations = Equations(self._network)
        system = HybridSystem(equations)
        known = observables.read_observables(observable_rows, equations)
        table = measurements.MeasurementTable(self._measurement_rows, known, self._lookup)
        self._cells = table.cells
        self._refuse_strays([*condition_rows.values(), *observable_rows.values()])
        formulas = [*system.starts, *system.slopes, *table.observed.values()]
        formulas += equations.meaning(self._network.event_formulas())
        constants = self._constants_of([*formulas, *(x.noise for x in known.values())])

        y0 = partial(_start, Formulas(system.starts))
        observe = table.observer()
        restart = self._conditions.restart(equations)
        experiments = []
        for pair in table.groups:
            settle = self._conditions.constants(pair.settling) if pair.settling else None
            own = self._conditions.constants(pair.simulation) | table.constants(pair)
            experiments.append(
                rkadjoint.Experiment(
                    **table.arguments(pair),
                    y0=y0,
                    observe=observe,
                    constants=constants | own,
                    events=restart if pair.settling else system.events,
                    settle=settle,
                    name=" then ".join(filter(None, pair)),
                )
            )
        params = {name: entry.parameter for name, entry in self._parameters.items()}
        options = solver_options(_guessed_start(experiments[0], params)) | options
        super().__init__(Formulas(system.slopes), experiments, params, **options)
        with np.errstate(divide="ignore"):
            free = [self._parameters[name] for name in self.names]
            self.nominal = np.array([scaled(entry.scale, entry.nominal) for entry in free], float)

    def simulations(self, x: Any) -> Any:
        """Return what the model predicts for each row of the measurements, on the linear scale."""
        predictions = self.predictions(x)
        return np.array(
            [unscaled(at.scale, predictions[at.experiment][at.key][at.row]) for at in self._cells]
        )

    def simulation_table(self, x: Any) -> str:
        """Return the text of PEtab's table of simulations, which is like that of measurements."""
        rows = [
            {"simulation" if key == "measurement" else key: cell for key, cell in row.cells.items()}
            | {"simulation": repr(float(value))}
            for row, value in zip(self._measurement_rows, self.simulations(x), strict=True)
        ]
        return table_text(rows)

    def parameter_table(self, x: Any) -> str:
        """Return the text of the table of parameters, with `x` for its nominal values."""
        rows = {name: dict(row.cells) for name, row in self._parameter_rows.items()}
        for name, entry, (low, high) in zip(self.names, x, self.bounds, strict=True):
            known = self._parameters[name]
            value = unscaled(known.scale, entry)
            if low <= entry <= high and known.parameter.bounds is not None:
                # Rounding must not carry an estimate past the bound on which it lies.
                value = np.clip(value, *known.parameter.bounds)
            rows[name]["nominalValue"] = repr(float(value))
        return table_text(list(rows.values()))

    def fit(
        self,
        *,
        starts: int | Any = 1,
        seed: Any = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> rkadjoint.Fit:
        """Fit as `Likelihood.fit` does, but draw the starts from any initialization priors."""
        priors = {k: self._parameters[name].initialization for k, name in enumerate(self.names)}
        if np.ndim(starts) == 0 and any(priors.values()):
            generator = np.random.default_rng(seed)
            starts = np.array(self._guesses(starts, generator))
            for k, prior in priors.items():
                entry = self._parameters[self.names[k]]
                if prior is not None and entry.parameter.bounds is not None:
                    values = np.clip(
                        prior.draw(generator, len(starts) - 1), *entry.parameter.bounds
                    )
                    starts[1:, k] = np.clip(scaled(entry.scale, values), *self.bounds[k])
        return super().fit(starts=starts, seed=seed, executor=executor, progress=progress)

    def _lookup(self, row: TableRow, entry: float | str) -> Any:
        """Return the number, or the free `Parameter`, that an entry of a table stands for."""
        if not isinstance(entry, str):
            return entry
        if entry in self._parameters:
            parameter = self._parameters[entry].parameter
            return parameter.value if parameter.fixed else parameter
        if entry in self._model_values:
            return self._model_values[entry]
        raise row.invalid(f"{entry!r} is not in the table of parameters.")

    def _in_use(self, rows: dict[str, TableRow]) -> dict[str, TableRow]:
        """Return the conditions that the measurements name."""
        used = {}
        for row in self._measurement_rows:
            pair = ConditionPair.of(row)
            if pair.settling and self._network.transitions:
                raise UnsupportedError(
                    f"{row.place}: pre-equilibration of a model with events is not supported."
                )
            for name in filter(None, pair):
                if name not in rows:
                    raise row.invalid(f"the condition {name!r} is not in the table of conditions.")
                used[name] = rows[name]
        return used

    def _refuse_strays(self, rows: Sequence[TableRow]) -> None:
        """Refuse a parameter that nothing names, which is likely to be a misspelling of another."""
        cells = {cell for row in (*rows, *self._measurement_rows) for cell in row.cells.values()}
        named = self._model_ids.union(NAME.findall(" ".join(cells)))
        for name, row in self._parameter_rows.items():
            if name not in named and name not in self._conditions.columns:
                raise row.invalid(f"{name!r} is neither in the model nor in another table.")

    def _override_model(self) -> None:
        """Put the tables of parameters and conditions in place of the model's own values."""
        network = self._network
        for name, row in self._parameter_rows.items():
            if name in network.rules:
                raise row.invalid(f"{name!r} cannot be set, as a formula of the model defines it.")
            if name in self._conditions.columns:
                raise row.invalid(f"{name!r} is also a column of the table of conditions.")
            network.initial[name] = terms.leaf("parameter", name)
        self._outside_model = [x for x in self._conditions.columns if x not in network.initial]
        self._conditions.override(network)

    def _constants_of(self, formulas: Sequence[Term]) -> dict[str, float]:
        """Return the model's own values that some formulas need, and check the tables' use."""
        network = self._network
        used = set(terms.ordered(formulas))
        for column in self._outside_model:
            if network.initial[column] not in used:
                raise self._conditions.columns[column].invalid(
                    f"the column {column!r} is neither in the model nor in an observable."
                )
        names = [x for x in terms.leaves(formulas, "parameter") if x not in self._parameters]
        for name in network.unset.intersection(names):
            raise ValueError(
                f"{network.path}: neither the model nor a table gives {name!r} a value."
            )
        return {name: network.params[name] for name in names if name in network.params}


def _read_tables(paths: Sequence[Path], kind: Any) -> list[TableRow]:
    """Return the rows of some files. `kind` is the module that names their columns."""
    return [row for path in paths for row in read_table(path, kind.REQUIRED, kind.OPTIONAL)]


def _start(formulas: Formulas, p: Any) -> list[Any]:
    return formulas(0.0, None, p)


def _guessed_start(experiment: rkadjoint.Experiment, params: dict[str, rkadjoint.Parameter]) -> Any:
    entries = params | experiment.constants | (experiment.settle or {})
    p = {name: getattr(entry, "value", entry) for name, entry in entries.items()}
    return np.array(experiment.y0(p), float)


def load(path: str | PathLike[str], **options: Any) -> PetabProblem:
    """Read a problem of PEtab version 1 from its YAML file, and return its `Likelihood`.

    Args:
        path: The YAML file.
        **options: Those of `solve`, with the defaults of `SbmlModel.simulate`.

    Raises:
        UnsupportedError: It uses a feature that is not supported, which the message names.
        ValueError: A file is not valid. The message gives the file, the row and the cause.
    """
    return PetabProblem(Path(path), **options)
