"""The noise of an experiment's measurements, as `sigma` or `likelihood` of an `Experiment`."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rkadjoint.petab.observables import PREDICTION, Observable
from rkadjoint.petab.parameters import negative_log_density, unscaled
from rkadjoint.sbml import terms
from rkadjoint.sbml.terms import Formulas


def width_key(key: str) -> str:
    """Return the key under which a width of noise that reads the state is observed."""
    return f"noise of {key}"


class ColumnNoise:
    """The noise of one column of an experiment's data.

    Args:
        observable: What the column measures.
        key: Its key in the data.
        times: The times of the experiment.
        overrides: For each row that it has measured, the number or the name of the free parameter
            in each placeholder.

    Attributes:
        is_known: Whether the widths are the same for all values of the free parameters.
    """

    def __init__(
        self,
        observable: Observable,
        key: str,
        times: Any,
        overrides: Mapping[int, Mapping[str, float | str]],
    ) -> None:
        self.key = key
        self.distribution = observable.distribution
        self.reads_state = observable.noise_reads_state
        self._scale = observable.scale
        self._times = times
        self._width = Formulas([observable.noise])
        read = terms.leaves([observable.noise], "parameter")
        self._reads_prediction = PREDICTION in read
        self._numbers: dict[str, Any] = {}
        self._free_rows: dict[tuple[str, str], Any] = {}
        for row, entries in overrides.items():
            for placeholder in entries.keys() & read:
                entry = entries[placeholder]
                if placeholder not in self._numbers:
                    self._numbers[placeholder] = np.ones(len(times))
                if not isinstance(entry, str):
                    self._numbers[placeholder][row] = entry
                    continue
                if (placeholder, entry) not in self._free_rows:
                    self._free_rows[placeholder, entry] = np.zeros(len(times), bool)
                self._free_rows[placeholder, entry][row] = True
        self.is_known = not (self.reads_state or self._free_rows or read - self._numbers.keys())

    def widths(self, prediction: Any, p: Any) -> Any:
        """Return the width of the noise in each row, or one for all."""
        if self.reads_state:
            return prediction[width_key(self.key)]
        own = dict(self._numbers)
        for (placeholder, name), rows in self._free_rows.items():
            own[placeholder] = np.where(rows, p[name], own[placeholder])
        if self._reads_prediction:
            own[PREDICTION] = unscaled(self._scale, prediction[self.key])
        return self._width(self._times, None, ChainMap(own, p))[0]


class TableNoise:
    """The noise of all the columns of an experiment."""

    def __init__(self, columns: Sequence[ColumnNoise]) -> None:
        self._columns = columns

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `Experiment` that describe it, in the quickest form."""
        if any(x.reads_state or x.distribution != "normal" for x in self._columns):
            return {"likelihood": self._likelihood}
        if all(column.is_known for column in self._columns):
            return {"sigma": self._sigma(None, {})}
        return {"sigma": self._sigma}

    def _sigma(self, prediction: Any, p: Any) -> dict[str, Any]:
        return {column.key: column.widths(prediction, p) for column in self._columns}

    def _likelihood(self, prediction: Any, data: Any, p: Any) -> dict[str, Any]:
        misfits: dict[str, Any] = dict.fromkeys(data, 0.0)
        for column in self._columns:
            gaps = prediction[column.key] - data[column.key]
            widths = column.widths(prediction, p)
            misfits[column.key] = negative_log_density(column.distribution, gaps, widths)
        return misfits
