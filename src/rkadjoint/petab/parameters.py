"""The table of parameters: their scales, bounds and priors."""

from dataclasses import dataclass
from math import log, pi
from typing import Any, NamedTuple

import numpy as np

import rkadjoint
from rkadjoint.petab.tables import TableRow

REQUIRED = ("parameterId", "estimate")
OPTIONAL = (
    *("parameterName", "parameterScale", "lowerBound", "upperBound", "nominalValue"),
    *("objectivePriorType", "objectivePriorParameters"),
    *("initializationPriorType", "initializationPriorParameters"),
)
SCALES = ("lin", "log", "log10")
PRIORS = {
    "uniform": ("uniform", "lin"),
    "normal": ("normal", "lin"),
    "laplace": ("laplace", "lin"),
    "logNormal": ("normal", "log"),
    "logLaplace": ("laplace", "log"),
    "parameterScaleUniform": ("uniform", None),
    "parameterScaleNormal": ("normal", None),
    "parameterScaleLaplace": ("laplace", None),
}
"""The shape of each prior, and the scale on which it has that. None is the parameter's own."""


def scaled(scale: str, value: Any) -> Any:
    """Return a linear value on a scale."""
    return value if scale == "lin" else getattr(np, scale)(value)


def unscaled(scale: str, value: Any) -> Any:
    """Return the linear value of one on a scale."""
    if scale == "lin":
        return value
    return np.exp(value) if scale == "log" else np.power(10.0, value)


def negative_log_density(shape: str, gap: Any, width: Any) -> Any:
    """Return that of a "normal" or a "laplace" distribution, at a gap from its centre."""
    if shape == "normal":
        return 0.5 * (gap / width) ** 2 + np.log(width) + 0.5 * log(2 * pi)
    return np.abs(gap) / width + np.log(2 * width)


@dataclass(frozen=True)
class PriorDistribution:
    """A distribution of a parameter. Calling it gives its negative log density.

    Attributes:
        shape: "uniform", "normal" or "laplace".
        scale: That on which it has this shape.
        first: Its lower end, or its centre.
        second: Its upper end, or its width.
        is_of_linear_value: Whether the density is per unit of the linear value, and not of `scale`.
    """

    shape: str
    scale: str
    first: float
    second: float
    is_of_linear_value: bool

    def __call__(self, value: float) -> float:
        x = scaled(self.scale, value)
        if self.shape == "uniform":
            slack = 4 * np.spacing(abs(x))
            is_inside = self.first - slack <= x <= self.second + slack
            return log(self.second - self.first) if is_inside else np.inf
        density = negative_log_density(self.shape, x - self.first, self.second)
        return density + x if self.is_of_linear_value and self.scale == "log" else density

    def draw(self, generator: np.random.Generator, count: int) -> Any:
        """Return some random values, on the linear scale."""
        return unscaled(self.scale, getattr(generator, self.shape)(self.first, self.second, count))


class TableParameter(NamedTuple):
    """A row of the table.

    Attributes:
        parameter: What the fit takes. Its guess is within the bounds.
        nominal: The table's value, which need not be.
        scale: One of `SCALES`.
        initialization: The distribution of the starts, or None if they are uniform on the scale.
    """

    parameter: rkadjoint.Parameter
    nominal: float
    scale: str
    initialization: PriorDistribution | None


def read_parameter(row: TableRow) -> TableParameter:
    """Read a row of the table."""
    estimate = row.choice("estimate", ("0", "1", "0.0", "1.0", "false", "true"))
    if estimate in ("0", "0.0", "false"):
        value = row.number("nominalValue")
        return TableParameter(rkadjoint.Parameter(value, fixed=True), value, "lin", None)

    scale = row.choice("parameterScale", SCALES)
    lower = row.number("lowerBound")
    upper = row.number("upperBound")
    if not lower < upper:
        raise row.invalid(f"lowerBound {lower:g} is not below upperBound {upper:g}.")
    if scale != "lin" and lower < 0:
        raise row.invalid(f"lowerBound is {lower:g}, but the scale is {scale}.")
    with np.errstate(all="ignore"):
        if row.text("nominalValue"):
            nominal = row.number("nominalValue")
        else:
            nominal = unscaled(scale, (scaled(scale, lower) + scaled(scale, upper)) / 2)
        guess = float(np.clip(nominal, lower, upper))
        if not np.isfinite(scaled(scale, guess)) or (scale != "lin" and nominal < 0):
            raise row.invalid(f"nominalValue must be a finite number on the scale {scale}.")
    parameter = rkadjoint.Parameter(
        guess,
        bounds=(lower, upper),
        scale="linear" if scale == "lin" else scale,
        prior=_read_prior(row, "objective", scale),
    )
    return TableParameter(parameter, nominal, scale, _read_prior(row, "initialization", scale))


def _read_prior(row: TableRow, purpose: str, scale: str) -> PriorDistribution | None:
    """Return a prior, or None for the default, which is uniform within the bounds."""
    kind = row.choice(f"{purpose}PriorType", PRIORS, "parameterScaleUniform")
    column = f"{purpose}PriorParameters"
    shape, own_scale = PRIORS[kind]
    entries = row.entries(column)
    if not entries and kind == "parameterScaleUniform":
        return None
    if not entries and kind == "uniform":
        entries = [row.number("lowerBound"), row.number("upperBound")]
    numbers = [x for x in entries if isinstance(x, float) and np.isfinite(x)]
    if len(entries) != 2 or len(numbers) != 2:
        raise row.invalid(f"{column} is {row.text(column)!r}. Give two numbers, as in 0;1.")
    first, second = numbers
    if second <= (first if shape == "uniform" else 0):
        raise row.invalid(f"{column} is {row.text(column)!r}, which leaves the prior no width.")
    return PriorDistribution(shape, own_scale or scale, first, second, own_scale is not None)
