"""`Parameter`, and the vector `x` that the free parameters make on their scales."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from math import log
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._fit.differences import RELATIVE_STEP, slope
from rkadjoint._fit.numbers import Arrangement, Floats, Indices, read_numbers

LOG_OF_BASE = {"linear": 0.0, "log": 1.0, "log10": log(10)}
CURVATURE_STEP = 1e-4
"""The fourth root of the rounding unit, which suits a second difference."""
SMALLEST_SIZE = 1e-3
"""Of its guess: the least size by which a difference is scaled, for a value near zero."""
SPREAD = 1.5
"""A start is drawn up to so many e-foldings from the guess, on a side that has no bound."""


@dataclass(frozen=True, eq=False)
class Parameter:
    """A parameter of a fit. A plain number in its place is a free one with no bounds.

    Attributes:
        value: The first guess: a number or an array.
        bounds: `(lower, upper)`, on the linear scale. Either may be None.
        scale: `"linear"`, `"log"` or `"log10"`. The fit moves on this scale, so a logarithmic one
            keeps the parameter positive, and suits one whose order of magnitude is unknown.
        fixed: Whether it keeps its value.
        each: Whether every experiment has its own. `value` is then one number for all, or has a
            leading axis of experiments.
        prior: `prior(value)`, a negative log density of the value on the linear scale. It is called
            with each number of an array.
    """

    value: Any
    _: KW_ONLY
    bounds: tuple[Any, Any] | None = None
    scale: str = "linear"
    fixed: bool = False
    each: bool = False
    prior: Callable[[float], Any] | None = None


class Unknown(NamedTuple):
    """Stands, in the setting of an experiment, for the free numbers at these positions of `x`."""

    positions: Indices


class PriorTerms(NamedTuple):
    """The sum of the priors, and its first and second derivative by each entry of `x`."""

    value: float
    gradient: Floats
    curvature: Floats


class ParameterSpace:
    """The parameters of a fit, and the vector `x` of the free ones, on their scales.

    Attributes:
        names: One for each entry of `x`.
        nominal: The guess.
        lower: The lower bounds of `x`, which are minus infinity where there are none.
        upper: The upper bounds of `x`.
        units: A change of each entry of `x` that is large but not absurd.
    """

    def __init__(self, params: Any, experiment_labels: Sequence[str]) -> None:
        if not hasattr(params, "items"):
            raise TypeError(f"params is {params!r}. Give a dict of guesses, such as {{'k': 0.1}}.")
        self.parameters = {
            name: given if isinstance(given, Parameter) else Parameter(given)
            for name, given in params.items()
        }
        self._guesses = {
            name: _read_guess(name, parameter, len(experiment_labels))
            for name, parameter in self.parameters.items()
        }
        free = {name: x for name, x in self._guesses.items() if not self.parameters[name].fixed}
        self._arrangement = Arrangement.of(free)
        self._positions: dict[Any, Indices] = self._arrangement.unpack(
            np.arange(self._arrangement.size)
        )

        self.names: list[str] = []
        owners: list[Parameter] = []
        limits = [np.zeros((3, 0))]
        for name, guess in free.items():
            parameter = self.parameters[name]
            self.names += _entry_names(name, guess, experiment_labels if parameter.each else None)
            owners += [parameter] * guess.size
            limits.append(_guess_and_bounds(name, parameter, guess))
        self._log_of_base = np.array([LOG_OF_BASE[owner.scale] for owner in owners])
        self.is_log = self._log_of_base > 0
        self.priors = {k: owner.prior for k, owner in enumerate(owners) if owner.prior is not None}
        self.nominal, self.lower, self.upper = map(self.scaled, np.hstack(limits))

        widths = np.minimum(self.upper - self.lower, 1.0)
        self.units = np.where(self.nominal == 0, widths, np.abs(self.nominal))
        self.units[self.is_log] = 1 / self._log_of_base[self.is_log]

    def scaled(self, values: Floats) -> Floats:
        """Return the `x` that has these linear values."""
        x = np.array(values, float)
        with np.errstate(divide="ignore"):
            x[self.is_log] = np.log(x[self.is_log]) / self._log_of_base[self.is_log]
        return x

    def linear(self, x: Floats) -> Floats:
        """Return the entries of `x` on the linear scale."""
        return np.where(self.is_log, np.exp(self._log_of_base * x), x)

    def linear_entry(self, position: int, x: float) -> float:
        """Return the linear value of one entry of `x`."""
        return float(np.exp(self._log_of_base[position] * x) if self.is_log[position] else x)

    def slopes(self, values: Floats) -> Floats:
        """Return the derivative of each of the linear `values` by its entry of `x`."""
        return np.where(self.is_log, self._log_of_base * values, 1.0)

    def sizes(self, x: Floats) -> Floats:
        """Return the size by which to scale a difference in each entry of `x`."""
        return np.where(self.is_log, self.units, np.maximum(np.abs(x), SMALLEST_SIZE * self.units))

    def setting(self, experiment: int | None) -> dict[Any, Any]:
        """Return each parameter as an experiment sees it: a fixed value or an `Unknown`.

        For None, which is an experiment outside the fit, those with `each` are left out.
        """
        setting: dict[Any, Any] = {}
        for name, parameter in self.parameters.items():
            if parameter.each and experiment is None:
                continue
            own = experiment if parameter.each else ()
            if not parameter.fixed:
                setting[name] = Unknown(np.asarray(self._positions[name][own]))
            elif isinstance(parameter.value, int):
                setting[name] = parameter.value
            else:
                setting[name] = self._guesses[name][own]
        return setting

    def as_dict(self, entries: Floats, with_fixed: bool) -> dict[Any, Any]:
        """Return a vector like `x` as a dict of numbers and arrays, perhaps with fixed values."""
        found = self._arrangement.unpack(entries.copy())
        if with_fixed:
            found = {name: found.get(name, guess.copy()) for name, guess in self._guesses.items()}
        return {name: array if array.ndim else float(array) for name, array in found.items()}

    def prior_terms(self, x: Floats) -> PriorTerms:
        """Return the sum of the priors at `x`, with its derivatives."""
        total = 0.0
        gradient = np.zeros(len(x))
        curvature = np.zeros(len(x))
        for k in self.priors:
            prior = partial(self.prior_at, k)
            value = prior(x[k])
            size = max(self.sizes(x)[k], self.units[k])
            step = CURVATURE_STEP * size
            bend = (prior(x[k] + step) - 2 * value + prior(x[k] - step)) / step**2
            total += value
            gradient[k] = slope(prior, x[k], value, RELATIVE_STEP * self.sizes(x)[k])
            curvature[k] = bend if 0 < bend < np.inf else 0.0
        return PriorTerms(total, gradient, curvature)

    def prior_value(self, x: Floats) -> float:
        """Return the sum of the priors at `x`."""
        return sum(self.prior_at(k, x[k]) for k in self.priors)

    def prior_at(self, position: int, x: float) -> float:
        """Return the prior of one entry of `x`."""
        return float(self.priors[position](np.float64(self.linear_entry(position, x))))

    def draw(self, generator: np.random.Generator) -> Floats:
        """Return a random start: uniform within two bounds, and otherwise around the guess."""
        shares = generator.uniform(size=len(self.names))
        # A number with a sign is drawn as a multiple of its guess, which keeps that sign.
        is_multiple = ~self.is_log & (self.nominal != 0)
        factors = np.exp(SPREAD * (2 * shares - 1))
        shifts = SPREAD * self.units * (2 * shares - 1)
        around = np.where(is_multiple, self.nominal * factors, self.nominal + shifts)
        around = np.where(around < self.lower, 2 * self.lower - around, around)
        around = np.where(around > self.upper, 2 * self.upper - around, around)
        is_bounded = np.isfinite(self.lower) & np.isfinite(self.upper)
        with np.errstate(invalid="ignore"):
            within = self.lower + shares * (self.upper - self.lower)
        return np.where(is_bounded, within, around)


def _read_guess(name: Any, parameter: Parameter, experiments: int) -> Floats:
    """Return a parameter's value as an array, with a leading axis of experiments under `each`."""
    who = f"The parameter {name!r}"
    if isinstance(parameter.value, Mapping):
        raise TypeError(f"{who} is a dict. Give a number, an array or an rka.Parameter.")
    guess = read_numbers(who, parameter.value)
    if not np.isfinite(guess).all() and not parameter.fixed:
        raise ValueError(f"{who} has the guess {parameter.value!r}. Give a finite number.")
    if parameter.scale not in LOG_OF_BASE:
        raise ValueError(
            f"{who} has the scale {parameter.scale!r}. Give 'linear', 'log' or 'log10'."
        )
    if parameter.prior is not None and not callable(parameter.prior):
        raise TypeError(
            f"{who} has the prior {parameter.prior!r}. Give a function of the value that returns "
            "a negative log density, such as lambda k: -distribution.logpdf(k)."
        )
    if parameter.each and not guess.ndim:
        return np.full(experiments, guess)
    if parameter.each and len(guess) != experiments:
        raise ValueError(
            f"{who} has each=True and {len(guess)} guesses, but there are {experiments} "
            "experiments. Give one number, or a row for each experiment."
        )
    return guess


def _guess_and_bounds(name: Any, parameter: Parameter, guess: Floats) -> Floats:
    """Return the guess, lower bound and upper bound of each number, as the rows of an array."""
    who = f"The parameter {name!r}"
    is_log = parameter.scale != "linear"
    if is_log and (guess <= 0).any():
        raise ValueError(
            f"{who} has a logarithmic scale and the guess {guess.min():g}. "
            "Give a positive guess, or scale='linear'."
        )
    try:
        lower, upper = (None, None) if parameter.bounds is None else parameter.bounds
        lower = np.broadcast_to(np.asarray(-np.inf if lower is None else lower, float), guess.shape)
        upper = np.broadcast_to(np.asarray(np.inf if upper is None else upper, float), guess.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"{who} has the bounds {parameter.bounds!r}. Give (lower, upper), each of them a "
            "number, None, or an array like the guess."
        ) from None
    if not (lower < upper).all():
        raise ValueError(
            f"{who} has the bounds {parameter.bounds!r}, between which nothing lies. "
            "Give the lower one first, or fixed=True to keep one value."
        )
    outside = (guess < lower) | (guess > upper)
    if outside.any():
        raise ValueError(
            f"{who} has the guess {guess[outside][0]:g}, which is outside its bounds "
            f"{parameter.bounds!r}. Move the guess, or widen the bounds."
        )
    if is_log:
        lower = np.maximum(lower, 0.0)
    return np.array([guess.ravel(), lower.ravel(), upper.ravel()])


def _entry_names(name: Any, guess: Floats, experiment_labels: Sequence[str] | None) -> list[str]:
    """Return a name for each number of a parameter, such as `k`, `k[2]` or `k[subject=3]`."""
    names = []
    for index in np.ndindex(guess.shape):
        parts = list(map(str, index))
        if experiment_labels is not None:
            parts[0] = experiment_labels[index[0]]
        names.append(f"{name}[{', '.join(parts)}]" if parts else str(name))
    return names
