"""The negative log-likelihood of the measurements, given their predictions."""

from collections.abc import Callable, Sequence
from functools import partial
from math import log, pi
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._fit.binding import names_in, plain_p
from rkadjoint._fit.course import Course, blaming
from rkadjoint._fit.differences import RELATIVE_STEP, slope
from rkadjoint._fit.experiment import arrangement_of_data, broadcast_to_data
from rkadjoint._fit.numbers import Arrangement, Floats
from rkadjoint._fit.parameter import SMALLEST_SIZE, ParameterSpace, Unknown

HALF_LOG_TWO_PI = 0.5 * log(2 * pi)


class NoiseSlopes(NamedTuple):
    """The derivatives of the `k` results of a noise function.

    Attributes:
        by_predictions: By the `n` predictions of its experiment: the diagonal of shape `(n,)` if
            each result depends on its own prediction alone, and otherwise of shape `(k, n)`.
        by_x: With the predictions held fixed, of shape `(k, len(x))`.
    """

    by_predictions: Floats
    by_x: Floats

    def total(self, jacobian: Floats) -> Floats:
        """Return the whole derivative by `x`, given that of the predictions."""
        if self.by_predictions.ndim == 1:
            return self.by_predictions[:, None] * jacobian + self.by_x
        return self.by_predictions @ jacobian + self.by_x

    def pull(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the derivatives of a weighted sum of the results by the predictions and by `x`."""
        if self.by_predictions.ndim == 1:
            return weights * self.by_predictions, weights @ self.by_x
        return weights @ self.by_predictions, weights @ self.by_x


class NoiseFunction:
    """An experiment's `sigma(prediction, p)` or `likelihood(prediction, data, p)`, on flat vectors.

    Attributes:
        rows: Those of the experiment's measurements.
        is_sigma: Which of the two it is.
    """

    def __init__(self, course: Course, rows: slice, space: ParameterSpace) -> None:
        experiment = course.experiment
        self.rows = rows
        self.is_sigma = experiment.likelihood is None
        self._course = course
        self._space = space
        self._function: Callable[..., Any] = experiment.likelihood or experiment.sigma
        self._arrangement = arrangement_of_data(experiment.data)
        is_used = course.wanted.any(axis=1)
        self._measured = course.wanted[is_used]
        table = self._arrangement.pack(experiment.data, course.times.shape)[is_used]
        table.flags.writeable = False
        self._data = self._arrangement.unpack(table)
        self._least_sizes = SMALLEST_SIZE * np.abs(table[self._measured])
        self._is_pointwise: bool | None = None

    def __call__(self, predictions: Floats, x: Floats) -> Floats:
        """Return the result for each measurement, or the one sum that a likelihood returns."""
        return self._call(predictions, self._p(x, set()))

    def with_slopes(self, predictions: Floats, x: Floats) -> tuple[Floats, NoiseSlopes]:
        """Return the results and their derivatives."""
        read: set[Any] = set()
        p = self._p(x, read)
        results = self._call(predictions, p)
        sizes = np.maximum(np.abs(predictions), self._least_sizes)
        steps = RELATIVE_STEP * np.where(sizes > 0, sizes, sizes.max() or 1.0)
        if self._is_pointwise is None and np.isfinite(results).all():
            self._is_pointwise = self._acts_pointwise(predictions, p, results, steps)

        def along(direction: Any, step: Any) -> Floats:
            return slope(lambda s: self._call(predictions + s * direction, p), 0.0, results, step)

        if self._is_pointwise:
            by_predictions = along(1.0, steps)
        else:
            indices = np.arange(len(steps))
            by_predictions = np.transpose([along(indices == k, steps[k]) for k in indices])
        return results, NoiseSlopes(by_predictions, self._by_x(predictions, x, p, read, results))

    def _by_x(
        self, predictions: Floats, x: Floats, p: Any, read: set[Any], results: Floats
    ) -> Floats:
        setting = self._course.setting
        values = self._space.linear(x)
        slopes = self._space.slopes(values)
        steps = RELATIVE_STEP * self._space.sizes(x) * slopes
        free = [name for name in names_in(setting, read) if type(setting[name]) is Unknown]
        by_x = np.zeros((len(results), len(x)))

        def with_value(position: int, value: float) -> Floats:
            moved = values.copy()
            moved[position] = value
            p.update({name: moved[setting[name].positions] for name in free})
            return self._call(predictions, p)

        for k in {int(k) for name in free for k in setting[name].positions.flat}:
            by_value = slope(partial(with_value, k), values[k], results, steps[k])
            by_x[:, k] = by_value * slopes[k]
        return by_x

    def _acts_pointwise(self, predictions: Floats, p: Any, results: Floats, steps: Floats) -> bool:
        """Return whether no result moves with another's prediction.

        Any two positions differ in some binary digit, so a few calls try every pair.
        """
        if results.shape != predictions.shape:
            return False
        positions = np.arange(len(predictions))
        for digit in range(len(predictions).bit_length()):
            has_digit = (positions >> digit) % 2 == 1
            for moved in (has_digit, ~has_digit):
                found = self._call(predictions + moved * steps, p)
                if not np.array_equal(found[~moved], results[~moved]):
                    return False
        return True

    def _p(self, x: Floats, read: set[Any]) -> Any:
        return plain_p(self._course.setting, self._space.linear(x), read)

    def _call(self, predictions: Floats, p: Any) -> Floats:
        table = np.full(self._measured.shape, np.nan)
        table[self._measured] = predictions
        prediction = self._arrangement.unpack(table)
        role = "sigma" if self.is_sigma else "likelihood"
        with blaming(self._course.name, role):
            if self.is_sigma:
                result = self._function(prediction, p)
            else:
                result = self._function(prediction, self._data, p)
        if not self.is_sigma and not isinstance(result, dict) and np.ndim(result) == 0:
            return np.array([result], float)
        if not self.is_sigma and self._arrangement.size > 1 and np.shape(result) == table.shape[:1]:
            # It has summed each time's terms, which must not be spread over that time's columns.
            return np.sum(result, keepdims=True, dtype=float)
        try:
            return broadcast_to_data(result, self._data)[self._measured]
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"Experiment {self._course.name}: {role} returns "
                f"{Arrangement.of(result).describe()} "
                f"for {Arrangement.of(prediction).describe()}. Return one number, or one for each."
            ) from None


class Misfit(NamedTuple):
    """How far the predictions are from the `n` measurements.

    Attributes:
        nll: The negative log-likelihood, or infinity where there is none.
        residuals: Prediction less measurement, over `sigmas`, of shape `(n,)`.
        sigmas: The standard deviations, which are 1 under a `likelihood`, of shape `(n,)`.
        estimated_sigma: The one that is most likely for the experiments that give none, or None.
        slopes: Those of each of `Noise.functions`, if they were asked for.
    """

    nll: float
    residuals: Floats
    sigmas: Floats
    estimated_sigma: float | None
    slopes: list[NoiseSlopes]


class Noise:
    """The noise of all the measurements, which lie in one vector of rows.

    Attributes:
        data: The measurements.
        is_estimated: Which of them share the standard deviation that is estimated.
        is_normal: Which of them have normal noise.
        functions: The noise of the experiments that give it as a function.
    """

    def __init__(
        self, courses: Sequence[Course], spans: Sequence[slice], space: ParameterSpace
    ) -> None:
        size = spans[-1].stop
        self.data = np.empty(size)
        self.is_estimated = np.zeros(size, bool)
        self.is_normal = np.ones(size, bool)
        self.functions: list[NoiseFunction] = []
        self._given_sigmas = np.ones(size)
        self._offset = sum(course.experiment.offset for course in courses)
        for course, rows in zip(courses, spans, strict=True):
            experiment = course.experiment
            if rows.start == rows.stop:
                continue
            arrangement = arrangement_of_data(experiment.data)
            self.data[rows] = arrangement.pack(experiment.data, course.times.shape)[course.wanted]
            self.is_normal[rows] = experiment.likelihood is None
            if experiment.likelihood is not None or callable(experiment.sigma):
                self.functions.append(NoiseFunction(course, rows, space))
            elif experiment.sigma is None:
                self.is_estimated[rows] = True
            else:
                sigmas = arrangement.pack(experiment.sigma, course.times.shape)
                self._given_sigmas[rows] = sigmas[course.wanted]
        self.estimated_count = int(self.is_estimated.sum())
        self._least_sigma = max(np.finfo(float).eps * np.abs(self.data).max(), 1e-150)
        """A perfect fit would otherwise have an infinite likelihood."""

    def misfit(self, predictions: Floats, x: Floats, with_slopes: bool) -> Misfit:
        """Compare the predictions with the measurements."""
        sigmas = self._given_sigmas.copy()
        slopes = []
        nll = self._offset
        for function in self.functions:
            if with_slopes:
                results, own = function.with_slopes(predictions[function.rows], x)
                slopes.append(own)
            else:
                results = function(predictions[function.rows], x)
            if function.is_sigma:
                sigmas[function.rows] = results
            else:
                nll += results.sum()
        gaps = predictions - self.data
        estimated = None
        if self.estimated_count:
            own_gaps = gaps[self.is_estimated]
            estimated = float(np.sqrt(own_gaps @ own_gaps / self.estimated_count))
            sigmas[self.is_estimated] = estimated = max(estimated, self._least_sigma)
        residuals = gaps / sigmas
        terms = 0.5 * residuals**2 + np.log(sigmas) + HALF_LOG_TWO_PI
        nll += terms[self.is_normal].sum()
        return Misfit(
            float(nll) if np.isfinite(nll) else np.inf, residuals, sigmas, estimated, slopes
        )

    def gradient(self, misfit: Misfit, length: int) -> tuple[Floats, Floats]:
        """Return the derivatives of the misfit by the predictions, and by `x` with those fixed.

        The estimated sigma is at its optimum, so its movement adds nothing.
        """
        by_predictions = np.where(self.is_normal, misfit.residuals / misfit.sigmas, 0.0)
        by_x = np.zeros(length)
        for function, slopes in zip(self.functions, misfit.slopes, strict=True):
            rows = function.rows
            weights = np.ones(len(slopes.by_x))
            if function.is_sigma:
                weights = (1 - misfit.residuals[rows] ** 2) / misfit.sigmas[rows]
            through_predictions, direct = slopes.pull(weights)
            by_predictions[rows] += through_predictions
            by_x += direct
        return by_predictions, by_x

    def log_sigma_slopes(self, misfit: Misfit, jacobian: Floats) -> list[tuple[slice, Floats]]:
        """Return the rows of each `sigma` function, and the derivative of its logarithm by `x`."""
        return [
            (
                function.rows,
                slopes.total(jacobian[function.rows]) / misfit.sigmas[function.rows, None],
            )
            for function, slopes in zip(self.functions, misfit.slopes, strict=True)
            if function.is_sigma
        ]
