"""What a fit minimises: the negative log-likelihood plus the priors, as a function of `x`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

import rkadjoint
from rkadjoint._fit.course import Course, Reads, read_course
from rkadjoint._fit.dynamics import Solver
from rkadjoint._fit.experiment import Experiment, arrangement_of_data
from rkadjoint._fit.noise import Misfit, Noise
from rkadjoint._fit.numbers import Floats
from rkadjoint._fit.parameter import ParameterSpace
from rkadjoint._fit.predictor import Predictor

DEFAULT_RTOL = 1e-8
DEFAULT_ATOL = 1e-10
"""It is scaled down for a model whose states and data are all smaller than 1."""
MOST_TANGENT_LANES = 12
"""With more free numbers in one solve, the adjoint gives a gradient more quickly."""
LEAST_PRIOR_CURVATURE = 1e-4
"""Times its squared slope: what a prior with no curvature of its own is given for a step."""
_SET_BY_THE_FIT = {
    "t_eval": "Each experiment has its times.",
    "events": "Give them to each experiment.",
    "args": "f takes the dict p of the parameters and the constants.",
    "batch": "The experiments run as a batch already.",
    "throw": "A solve that fails is a rejected step.",
    "backend": "Fits are for NumPy models.",
    "dense_output": "Use predict on the result.",
}


class Score(NamedTuple):
    """The objective at one `x`, with a model of it for a Gauss-Newton step.

    The gradient is `matrix.T @ residuals`, and Fisher's information `matrix.T @ matrix`.

    Attributes:
        value: The negative log-likelihood plus the priors.
        misfit: The part of that from the data.
        matrix: It has a row for each measurement, then for each whose `sigma` is a function, and
            then for each prior.
        residuals: One for each row.
    """

    value: float
    misfit: Misfit
    matrix: Floats
    residuals: Floats


class Objective:
    """The model, the experiments and the parameters of a fit, checked.

    Its methods raise `SolverError` where a solve fails.

    Attributes:
        is_least_squares: Whether all the noise is normal, so that there is a `Score`.
    """

    def __init__(self, f: Any, experiments: Any, params: Any, options: Mapping[str, Any]) -> None:
        if not callable(f):
            raise TypeError(f"f is {f!r}. Give a function f(t, y, p) that returns dy/dt.")
        for name in options.keys() & _SET_BY_THE_FIT.keys():
            raise TypeError(f"{name} is not an option of a fit. {_SET_BY_THE_FIT[name]}")
        self.f = f
        self.experiments = _read_experiments(experiments)
        labels = [x.name or str(k) for k, x in enumerate(self.experiments)]
        self.space = ParameterSpace(params, labels)
        self._reads = Reads(set(), set())
        courses = [
            read_course(f, experiment, k, self.space, self._reads)
            for k, experiment in enumerate(self.experiments)
        ]
        # A y0 that reads a free parameter in any experiment is called in all, to keep one batch.
        free_starts = {id(course.y0) for course in courses if course.y0 is not None}
        self.courses = [
            replace(course, y0=course.experiment.y0)
            if id(course.experiment.y0) in free_starts
            else course
            for course in courses
        ]
        if not any(course.wanted.any() for course in self.courses):
            raise ValueError(
                f"There are no data: every measurement of experiment {labels[0]}, and of any "
                "other, is NaN."
            )
        self.solver = Solver(options)
        self.predictor = Predictor(f, self.courses, self.space, self.solver, self._reads)
        self.noise = Noise(self.courses, self.predictor.spans, self.space)
        self.is_least_squares = bool(self.noise.is_normal.all())
        if options.get("rtol") is None:
            self.solver.options["rtol"] = DEFAULT_RTOL
        if options.get("atol") is None:
            self.solver.options["atol"] = DEFAULT_ATOL * self._size_of_states()

    def _size_of_states(self) -> float:
        largest_start = max(np.abs(course.start).max() for course in self.courses)
        return float(min(largest_start or np.abs(self.noise.data).max() or 1.0, 1.0))

    def misfit(self, x: Floats) -> Misfit:
        """Compare the predictions at `x` with the data."""
        return self.noise.misfit(self.predictor.vjp(x)[0], x, with_slopes=False)

    def value_and_grad(self, x: Floats) -> tuple[float, Floats]:
        """Return the objective and its gradient, by the tangent or by the adjoint."""
        pullback: Callable[[Floats], Floats]
        if self.predictor.lanes() <= MOST_TANGENT_LANES:
            predictions, jacobian = self.predictor.jacobian(x)
            pullback = jacobian.T.dot
        else:
            predictions, pullback = self.predictor.vjp(x)
        misfit = self.noise.misfit(predictions, x, with_slopes=True)
        priors = self.space.prior_terms(x)
        if not np.isfinite(misfit.nll + priors.value):
            return np.inf, np.full(len(x), np.nan)
        by_predictions, by_x = self.noise.gradient(misfit, len(x))
        return misfit.nll + priors.value, pullback(by_predictions) + by_x + priors.gradient

    def score(self, x: Floats) -> Score:
        """Return the objective with the rows of Fisher's scoring, which needs normal noise."""
        predictions, jacobian = self.predictor.jacobian(x)
        misfit = self.noise.misfit(predictions, x, with_slopes=True)
        matrices = [jacobian / misfit.sigmas[:, None]]
        residuals = [misfit.residuals]
        for rows, slopes in self.noise.log_sigma_slopes(misfit, jacobian):
            matrices.append(sqrt(2) * slopes)
            residuals.append((1 - misfit.residuals[rows] ** 2) / sqrt(2))
        value = misfit.nll
        if self.space.priors:
            priors = self.space.prior_terms(x)
            value += priors.value
            curvature = np.maximum(priors.curvature, LEAST_PRIOR_CURVATURE * priors.gradient**2)
            roots = np.sqrt(np.maximum(curvature, np.finfo(float).tiny))
            positions = list(self.space.priors)
            matrices.append(np.diag(roots)[positions])
            residuals.append((priors.gradient / roots)[positions])
        return Score(value, misfit, np.vstack(matrices), np.concatenate(residuals))

    def course_of(self, experiment: Any) -> Course:
        """Return the course of an experiment, which is given as itself, by position or by name."""
        if isinstance(experiment, int | np.integer):
            return self.courses[experiment]
        for course in self.courses:
            if experiment is course.experiment or experiment == course.name:
                return course
        if not isinstance(experiment, Experiment):
            names = [course.name for course in self.courses]
            raise ValueError(
                f"experiment is {experiment!r}. Give an Experiment, or one of {names}."
            )
        return read_course(self.f, experiment, None, self.space, self._reads)

    def predictor_at(self, courses: list[Course], times: list[Floats]) -> Predictor:
        """Return a predictor of all that each course measures, at its entry of `times`."""
        complete = [
            replace(course, times=own, wanted=np.ones((len(own), len(course.columns)), bool))
            for course, own in zip(courses, times, strict=True)
        ]
        return Predictor(self.f, complete, self.space, self.solver, self._reads)

    def why_not_finite(self, x: Floats) -> str:
        """Say why the objective, or its derivative, is not finite at `x`."""
        for k in self.space.priors:
            if not np.isfinite(self.space.prior_at(k, x[k])):
                return f"The prior of {self.space.names[k]} is not finite."
        try:
            predictions = self.predictor.vjp(x)[0]
        except rkadjoint.SolverError as error:
            return str(error)
        misfit = self.noise.misfit(predictions, x, with_slopes=False)
        functions = {function.rows.start: function for function in self.noise.functions}
        for course, rows in zip(self.courses, self.predictor.spans, strict=True):
            who = f"Experiment {course.name}"
            gaps = " Its arguments are NaN at the gaps." * (not course.wanted.all())
            is_lost = ~np.isfinite(predictions[rows])
            if is_lost.any():
                time = course.times[np.nonzero(course.wanted)[0][is_lost][0]]
                return f"{who}: observe gives {predictions[rows][is_lost][0]} at the time {time:g}."
            if callable(course.experiment.sigma) and not (misfit.sigmas[rows] > 0).all():
                least = misfit.sigmas[rows].min()
                return f"{who}: sigma gives {least:g}, which is not positive.{gaps}"
            if course.experiment.likelihood is not None and is_lost.size:
                total = functions[rows.start](predictions[rows], x).sum()
                if not np.isfinite(total):
                    return f"{who}: likelihood gives {total}.{gaps}"
        return "The misfit overflows, or its derivatives are not finite."


def laid_out_like_data(course: Course, rows: Floats) -> Any:
    """Return a vector of all that a course measures, at any times, as its data are laid out."""
    return arrangement_of_data(course.experiment.data).unpack(rows.reshape(-1, len(course.columns)))


def _read_experiments(experiments: Any) -> list[Experiment]:
    if isinstance(experiments, Experiment):
        return [experiments]
    is_table = isinstance(experiments, Mapping) or hasattr(experiments, "columns")
    listed = [] if is_table or not np.iterable(experiments) else list(experiments)
    if not listed and isinstance(experiments, list | tuple):
        raise ValueError("experiments is empty, so there are no data. Give an rka.Experiment.")
    if not listed or not all(isinstance(x, Experiment) for x in listed):
        raise TypeError(
            f"experiments is a {type(experiments).__name__} of something else. Give an "
            "rka.Experiment or a list of them, such as Experiment.from_table makes of a table."
        )
    return listed
