"""`load`, the model that it returns, and a simulation of that."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import rkadjoint
from rkadjoint.sbml import terms
from rkadjoint.sbml.equations import Equations
from rkadjoint.sbml.events import HybridSystem
from rkadjoint.sbml.network import Network, read_network
from rkadjoint.sbml.terms import Formulas

Column = NDArray[np.float64]

SOLVER_OPTIONS = {"method": "rodas5p", "rtol": 1e-8, "atol": 1e-12}
"""The defaults for networks of reactions, which are mostly stiff."""
SMALL_STATE_SHARE = 1e-8
"""By default `atol` is at most this share of a typical initial value, which may be in moles."""


class Simulation(Mapping[str, Column]):
    """A time course. `run[id]` is a symbol as SBML's formulas mean it, with an entry for each time.

    Attributes:
        times: The times.
        amounts: A dict of the species' amounts.
        concentrations: A dict of their amounts over the sizes of their compartments.
    """

    def __init__(self, times: Column, values: dict[str, Column], network: Network) -> None:
        self.times = times
        self._values = values
        self.amounts: dict[str, Column] = {}
        self.concentrations: dict[str, Column] = {}
        for name, species in network.species.items():
            value = values[name].copy()
            size = values[species.compartment]
            with np.errstate(all="ignore"):
                self.amounts[name] = value * size if species.is_concentration else value
                self.concentrations[name] = value if species.is_concentration else value / size

    def __getitem__(self, name: str) -> Column:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"<Simulation of {len(self)} symbols at {len(self.times)} times>"


class SbmlModel:
    """A model that `load` has read, written for NumPy.

    Attributes:
        f: The right-hand side `f(t, y, params)`.
        params: The file's values of the parameters and compartments that no formula defines. A
            reaction's own parameter is named `reaction.parameter`.
        states: The ids of the components of `y`. A species is held as its symbol means it, but as
            an amount if its compartment varies and it has no rate rule. Names with a space in them
            are states that the events keep for themselves.
        events: The option `events` of `solve`.
    """

    def __init__(self, network: Network) -> None:
        equations = Equations(network)
        system = HybridSystem(equations)
        self._network = network
        self._symbols = [*network.initial, *network.rules]
        meanings = equations.meaning(list(map(terms.symbol, self._symbols)))
        self._meanings = Formulas(meanings)
        self._start = Formulas(system.starts)
        needed = [*system.starts, *system.slopes, *equations.meaning(network.event_formulas())]
        self._unset = network.unset.intersection(terms.leaves(needed, "parameter"))
        self.f = rkadjoint.jit(Formulas(system.slopes))
        self.params = dict(network.params)
        self.states = system.states
        self.events = system.events

    def y0(self, params: Mapping[str, Any] | None = None) -> Any:
        """Return the state at time 0, after the events that fire then.

        `params` holds any values that differ from the model's.
        """
        start = self._start(0.0, None, self.params | dict(params or {}))
        is_plain = all(isinstance(x, np.generic | np.ndarray) for x in start)
        return np.array(start, float) if is_plain else start

    def simulate(
        self, times: Any, params: Mapping[str, float] | None = None, **options: Any
    ) -> Simulation:
        """Solve the model from time 0, and return all its symbols at some times.

        Args:
            times: In any order, and none negative.
            params: Any values that differ from the model's `params`.
            **options: Those of `solve`. By default the method is `"rodas5p"`, `rtol` is 1e-8, and
                `atol` is 1e-12, or less if the initial values are small.
        """
        times = np.array(times, float, ndmin=1)
        if times.ndim > 1 or not times.size or not (np.isfinite(times) & (times >= 0)).all():
            raise ValueError("times must be a vector of finite numbers, of which none is negative.")
        p = self._with_changes({} if params is None else params)
        y0 = self.y0(p)
        for k in np.flatnonzero(~np.isfinite(y0)):
            raise ValueError(
                f"{self._network.path}: {self.states[k]!r} is {y0[k]} at time 0. Look at its "
                "initial value, and for events that set each other off without end."
            )
        distinct, rows = np.unique(times, return_inverse=True)
        ys = y0[None]
        if distinct[-1] > 0:
            options = solver_options(y0) | options
            span = 0.0, distinct[-1]
            events = self.events or None
            ys = rkadjoint.solve(self.f, span, y0, p, t_eval=distinct, events=events, **options).ys
        columns = self._meanings(times, ys[rows].T, p)
        values = {
            name: np.full(times.shape, column, float)
            for name, column in zip(self._symbols, columns, strict=True)
        }
        return Simulation(times, values, self._network)

    def _with_changes(self, changes: Mapping[str, float]) -> dict[str, float]:
        for name in changes.keys() - self.params.keys():
            close = get_close_matches(str(name), self.params) or list(self.params)[:5]
            raise ValueError(f"{name!r} is not among the model's params, such as {close}.")
        p = {name: float(value) for name, value in (self.params | dict(changes)).items()}
        missing = sorted(name for name in self._unset if np.isnan(p[name]))
        if missing:
            raise ValueError(f"{self._network.path} has no value for {missing}. Give it in params.")
        return p

    def __repr__(self) -> str:
        return f"<SbmlModel of {len(self.states)} states and {len(self.params)} parameters>"


def solver_options(y0: Column) -> dict[str, Any]:
    """Return the default options for a model that starts at this state."""
    options: dict[str, Any] = dict(SOLVER_OPTIONS)
    sizes = y0[np.isfinite(y0) & (y0 > 0)]
    if sizes.size:
        options["atol"] = min(options["atol"], SMALL_STATE_SHARE * float(np.median(sizes)))
    return options


def load(path: str | PathLike[str]) -> SbmlModel:
    """Read a model from an SBML file of Level 2 or 3.

    Raises:
        UnsupportedError: It has delays, priorities, algebraic rules, fast reactions or a package.
        ValueError: It is not valid. The message gives the line and the cause.
    """
    return SbmlModel(read_network(Path(path)))
