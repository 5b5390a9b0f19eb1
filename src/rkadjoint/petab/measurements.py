"""The table of measurements, as experiments that share one `observe`.

An experiment is a pair of conditions, and has a row for each of its measurements. Where those fill
an observable's placeholders in several ways, it has a column for each way. `observe` returns as
many *variants* of the observable as any experiment needs, each with parameters of its own.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from math import log
from typing import Any, NamedTuple

import numpy as np

from rkadjoint.petab.conditions import Lookup
from rkadjoint.petab.noise import ColumnNoise, TableNoise, width_key
from rkadjoint.petab.observables import Observable
from rkadjoint.petab.parameters import scaled
from rkadjoint.petab.tables import TableRow
from rkadjoint.sbml import terms
from rkadjoint.sbml.terms import Formulas, Term

REQUIRED = ("observableId", "simulationConditionId", "measurement", "time")
OPTIONAL = ("preequilibrationConditionId", "observableParameters", "noiseParameters")


class ConditionPair(NamedTuple):
    """The condition of pre-equilibration, or "" for none, and that of the simulation."""

    settling: str
    simulation: str

    @classmethod
    def of(cls, row: TableRow) -> "ConditionPair":
        """Return that of a measurement."""
        return cls(row.text("preequilibrationConditionId"), row.name("simulationConditionId"))


class Measurement(NamedTuple):
    """A row of the table. `key` is its column in the data of its experiment."""

    row: TableRow
    observable: Observable
    key: str
    time: float
    value: float
    overrides: dict[str, float | str]


class Cell(NamedTuple):
    """Where a measurement stands among the experiments, and its scale there."""

    experiment: int
    key: str
    row: int
    scale: str


class MeasurementTable:
    """The measurements, sorted into experiments.

    Attributes:
        groups: The measurements of each experiment.
        cells: Where each row of the table stands among them.
        observed: The terms that `observe` returns.
    """

    def __init__(
        self, rows: Sequence[TableRow], observables: Mapping[str, Observable], lookup: Lookup
    ) -> None:
        self._lookup = lookup
        self.groups: dict[ConditionPair, list[Measurement]] = {}
        self.cells: list[Cell] = []
        self.observed: dict[str, Term] = {}
        self._unused: dict[str, Any] = {}
        self._constants: dict[ConditionPair, dict[str, Any]] = defaultdict(dict)
        self._variants: dict[tuple[ConditionPair, str], dict[Any, str]] = defaultdict(dict)
        positions: dict[ConditionPair, int] = {}
        for row in rows:
            pair = ConditionPair.of(row)
            measurement = self._read(row, pair, observables)
            group = self.groups.setdefault(pair, [])
            position = positions.setdefault(pair, len(positions))
            scale = measurement.observable.scale
            self.cells.append(Cell(position, measurement.key, len(group), scale))
            group.append(measurement)

    def observer(self) -> Any:
        """Return the function `observe(t, y, p)` of all the experiments."""
        return partial(_observe, tuple(self.observed), Formulas(list(self.observed.values())))

    def constants(self, pair: ConditionPair) -> dict[str, Any]:
        """Return what an experiment's placeholders add to `p`."""
        return self._unused | self._constants[pair]

    def arguments(self, pair: ConditionPair) -> dict[str, Any]:
        """Return the arguments of `Experiment` for the times, the data and the noise."""
        group = self.groups[pair]
        times = np.array([measurement.time for measurement in group])
        columns: dict[str, dict[int, Measurement]] = defaultdict(dict)
        for row, measurement in enumerate(group):
            columns[measurement.key][row] = measurement
        data = {}
        noises = []
        for key, column in columns.items():
            observable = next(iter(column.values())).observable
            data[key] = np.full(len(group), np.nan)
            data[key][list(column)] = [scaled(observable.scale, x.value) for x in column.values()]
            if observable.noise_reads_state:
                data[width_key(key)] = 0 * data[key]
            noise = ColumnNoise(observable, key, times, {k: x.overrides for k, x in column.items()})
            if noise.is_known:
                _check_widths(np.broadcast_to(noise.widths(None, {}), times.shape), column)
            noises.append(noise)
        offset = sum(map(_log_of_stretch, group))
        return {"times": times, "data": data, "offset": offset, **TableNoise(noises).arguments()}

    def _read(
        self, row: TableRow, pair: ConditionPair, observables: Mapping[str, Observable]
    ) -> Measurement:
        name = row.name("observableId")
        if name not in observables:
            raise row.invalid(f"the observable {name!r} is not in the table of observables.")
        observable = observables[name]
        time = row.number("time")
        if time < 0:
            raise row.invalid(f"time is {time:g}, but a simulation starts at 0.")
        value = row.number("measurement")
        if not np.isfinite(value) or (observable.scale != "lin" and value <= 0):
            raise row.invalid(
                f"measurement is {value:g}, which is not finite on the scale {observable.scale}."
            )
        own = observable.overrides(row, "observableParameters")
        overrides = own | observable.overrides(row, "noiseParameters")
        key = self._variant(
            row, pair, observable, overrides if observable.noise_reads_state else own
        )
        for placeholder, entry in overrides.items():
            found = self._lookup(row, entry)
            if isinstance(found, float):
                overrides[placeholder] = found
        return Measurement(row, observable, key, time, value, overrides)

    def _variant(
        self,
        row: TableRow,
        pair: ConditionPair,
        observable: Observable,
        overrides: Mapping[str, float | str],
    ) -> str:
        """Return the key of the variant that has these overrides in an experiment."""
        variants = self._variants[pair, observable.name]
        entries = tuple(overrides.values())
        if entries in variants:
            return variants[entries]
        key = (
            observable.name
            if observable.scale == "lin"
            else f"{observable.scale} {observable.name}"
        )
        if variants:
            key += f" ({len(variants) + 1})"
        variants[entries] = key
        names = {placeholder: f"{placeholder} of {key}" for placeholder in overrides}
        for placeholder, entry in overrides.items():
            self._constants[pair][names[placeholder]] = self._lookup(row, entry)
            self._unused[names[placeholder]] = 1.0
        if key not in self.observed:
            renaming = {
                terms.leaf("parameter", old): terms.leaf("parameter", new)
                for old, new in names.items()
            }
            value, width = terms.substitute([observable.on_its_scale(), observable.noise], renaming)
            self.observed[key] = value
            if observable.noise_reads_state:
                self.observed[width_key(key)] = width
        return key


def _observe(keys: tuple[str, ...], formulas: Formulas, t: Any, y: Any, p: Any) -> dict[str, Any]:
    return dict(zip(keys, formulas(t, y, p), strict=True))


def _log_of_stretch(measurement: Measurement) -> float:
    """Return what turns the negative log density of a scaled measurement into that of itself."""
    scale = measurement.observable.scale
    if scale == "lin":
        return 0.0
    return log(measurement.value * (log(10) if scale == "log10" else 1))


def _check_widths(widths: Any, column: Mapping[int, Measurement]) -> None:
    for k, measurement in column.items():
        if not 0 < widths[k] < np.inf:
            raise measurement.row.invalid(f"the noise comes to {widths[k]:g}. It must be positive.")
