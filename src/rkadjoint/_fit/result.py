"""`Fit`, and what its methods return."""

from collections.abc import Sequence
from concurrent.futures import Executor
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np

import rkadjoint.backend
from rkadjoint._fit import plots
from rkadjoint._fit.course import Course
from rkadjoint._fit.descent import INTERRUPTED, Start
from rkadjoint._fit.experiment import read_times
from rkadjoint._fit.numbers import Floats
from rkadjoint._fit.objective import Objective, laid_out_like_data
from rkadjoint._fit.panels import curve_times, panels_of
from rkadjoint._fit.profile import STRIDE, Profile, ProfilePoint, Side, walk
from rkadjoint._fit.tables import Summary, counted
from rkadjoint._fit.uncertainty import Uncertainty
from rkadjoint._fit.workers import Work

SAME_OPTIMUM = 0.01
"""Starts whose values differ by less are taken to have found the same optimum."""
BLIND_STEP = 0.2
"""In its units: the first step of the profile of a parameter that has no standard error."""
MOST_PANELS = 36


class Starts(tuple[Start, ...]):
    """The starts of a fit, from best to worst. `pandas.DataFrame(starts)` makes a table of them."""

    __slots__ = ()

    def plot(self, ax: Any = None) -> Any:
        """Draw the sorted values, on new or given axes, and return the figure.

        A flat stretch at the left shows that many starts agree on the best fit.
        """
        values = np.array([start.value for start in self])
        return plots.starts(ax, values, np.array([start.success for start in self]))

    def _tally(self) -> str:
        best = sum(start.value < self[0].value + SAME_OPTIMUM for start in self)
        failed = sum(start.value == np.inf for start in self)
        return f"Of {counted(len(self), 'start')}, {best} reached this fit and {failed} failed."

    def _summary(self) -> Summary:
        rows = [
            (str(rank), f"{start.value:.8g}", str(start.evaluations), start.message)
            for rank, start in enumerate(self, 1)
        ]
        return Summary(self._tally(), ("rank", "value", "trials", "outcome"), rows)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


class Prediction(NamedTuple):
    """The fitted curve. All but `times` are laid out like the data, with a row for each time.

    Attributes:
        times: The times.
        value: What the model predicts at them.
        lower: The lower edge of the pointwise 95% band. The band shows the uncertainty of the
            curve, and not the scatter of measurements around it. It is NaN where the data do not
            determine the curve.
        upper: Its upper edge.
        stderr: The standard error of `value`.
    """

    times: Floats
    value: Any
    lower: Any
    upper: Any
    stderr: Any


class Fit:
    """The result of `fit`. Printing it gives a table.

    Attributes:
        params: The estimates and the fixed values, on the linear scale. A parameter with `each`
            has a leading axis of experiments.
        stderr: The standard errors of the estimates, on the linear scale. They are NaN for a
            parameter in `undetermined` or `at_bound`.
        names: The names of the entries of `x`.
        x: The estimates as a vector, on their scales.
        covariance: That of `x`: the inverse of Fisher's information, with the priors' curvature.
        nll: The negative log-likelihood, without the priors.
        aic: Akaike's information criterion, in which an estimated sigma counts as a parameter.
        sigma: The standard deviation of the noise in the experiments that give none, or None.
        undetermined: The names that the data do not determine, alone or in some combination.
        at_bound: The names that lie on a bound.
        success: Whether the best start converged, and nothing interrupted the others.
        message: How the best start ended.
        starts: A row for each start, from best to worst, with its `value`, `success`, `message`,
            `evaluations`, `x` and `guess`. It prints as a table, and has a `plot()`.
    """

    def __init__(self, objective: Objective, starts: Sequence[Start], interrupted: bool) -> None:
        self._objective = objective
        space = objective.space
        self.starts = Starts(sorted(starts, key=lambda start: start.value))
        best = self.starts[0]
        self.success = best.success and not interrupted
        self.message = INTERRUPTED if interrupted else best.message
        self.names = list(space.names)
        self.x = best.x.copy()
        self._uncertainty = uncertainty = Uncertainty(objective, self.x)
        self.nll = uncertainty.misfit.nll
        self.sigma = uncertainty.sigma
        self.aic = 2 * (self.nll + len(self.x) + (self.sigma is not None))
        self.covariance = uncertainty.covariance
        self.undetermined = [self.names[k] for k in np.flatnonzero(uncertainty.undetermined)]
        self.at_bound = [self.names[k] for k in np.flatnonzero(uncertainty.at_bound)]
        values = space.linear(self.x)
        self._errors = np.sqrt(np.diag(self.covariance))
        self.params = space.as_dict(values, with_fixed=True)
        self.stderr = space.as_dict(self._errors * space.slopes(values), with_fixed=False)

    def predict(self, experiment: Any = 0, times: Any = None) -> Prediction:
        """Return the fitted curve of an experiment, with its 95% band.

        Args:
            experiment: One of the fit's, or its position or name. It may also be a new
                `Experiment`, such as one with another dose, whose data may be all NaN.
            times: By default those of the experiment.

        Returns:
            A named tuple of `times`, `value`, `lower`, `upper` and `stderr`.
        """
        course = self._objective.course_of(experiment)
        own = course.times if times is None else read_times("times", times, course.experiment.t0)
        ((values, errors),) = self._curves([course], [own])
        reach = self._uncertainty.quantile() * errors
        fields = values, values - reach, values + reach, errors
        return Prediction(own.copy(), *(laid_out_like_data(course, x) for x in fields))

    def _curves(self, courses: list[Course], times: list[Floats]) -> list[tuple[Floats, Floats]]:
        """Return the flat predictions of each course at its times, and their standard errors."""
        predictor = self._objective.predictor_at(courses, times)
        with np.errstate(all="ignore"):
            values, jacobian = predictor.jacobian(self.x)
            return [
                (values[rows], self._uncertainty.errors_of(values[rows], jacobian[rows]))
                for rows in predictor.spans
            ]

    def profile(
        self, name: Any, *, executor: Executor | None = None, progress: bool | None = None
    ) -> Any:
        """Fit again with one parameter held at values around its estimate.

        The interval that this gives does not take the model to be linear, as `stderr` does.

        Args:
            name: One of `names`, or a list of them.
            executor: As for `fit`. Each side of each profile is a task.
            progress: As for `fit`.

        Returns:
            An object with the 95% `interval`, the `values` tried, the `nll` at each with the
            priors, the `threshold` of that, and a `plot()`. For a list, a dict of those.
        """
        names = name if isinstance(name, list) else [name]
        positions = [self._position(each) for each in names]
        best = ProfilePoint(self.x, self.starts[0].value)
        rise = self._uncertainty.profile_threshold()
        if np.isnan(rise):
            raise ValueError("No measurements are left to estimate sigma from. Give sigma.")
        sides = [(best, k, sign * self._first_step(k), rise) for k in positions for sign in (-1, 1)]
        work = Work(walk, self._objective, sides)
        work.run(executor, "profile", progress)
        found = [side or Side([], np.nan) for side in work.results]
        profiles = {
            each: self._joined(k, best, rise, left, right)
            for each, k, left, right in zip(names, positions, found[::2], found[1::2], strict=True)
        }
        return profiles if isinstance(name, list) else profiles[name]

    def _position(self, name: Any) -> int:
        if str(name) not in self.names:
            entries = [each for each in self.names if each.startswith(f"{name}[")]
            close = entries[:3] or get_close_matches(str(name), self.names) or self.names[:3]
            raise ValueError(f"No free number is named {name!r}. Give one of names, as in {close}.")
        return self.names.index(str(name))

    def _first_step(self, position: int) -> Floats:
        """Return a step along the valley in which the covariance says that a profile starts."""
        if self._errors[position] > 0:
            return STRIDE * np.nan_to_num(self.covariance[position]) / self._errors[position]
        step = np.zeros(len(self.x))
        step[position] = BLIND_STEP * self._objective.space.units[position]
        return step

    def _joined(
        self, position: int, best: ProfilePoint, rise: float, left: Side, right: Side
    ) -> Profile:
        space = self._objective.space
        points = sorted([best, *left.points, *right.points], key=lambda point: point.x[position])
        values = np.array([space.linear_entry(position, point.x[position]) for point in points])
        nll = np.array([point.value for point in points])
        name = self.names[position]
        if nll.min() < best.value - SAME_OPTIMUM:
            rkadjoint.backend.warn(
                f"The profile of {name} found a better fit, at {values[nll.argmin()]:.6g}, so its "
                "interval is not valid. Fit again from there, or with more starts."
            )
        interval = space.linear_entry(position, left.end), space.linear_entry(position, right.end)
        return Profile(name, values, nll, best.value + rise, interval, bool(space.is_log[position]))

    def plot(self, experiments: Sequence[Any] | None = None) -> Any:
        """Draw the data, the fitted curves with their 95% bands, and the residuals.

        Args:
            experiments: Which to draw, as for `predict`. By default all, up to 36 panels.

        Returns:
            The Matplotlib figure.
        """
        objective = self._objective
        if experiments is None:
            experiments = range(len(objective.courses))
        courses = [objective.course_of(experiment) for experiment in experiments]
        shown = courses[:MOST_PANELS]
        times = [np.concatenate([curve_times(course), course.times]) for course in shown]
        is_weighted = not objective.noise.is_estimated[objective.noise.is_normal].all()
        panels = []
        for course, (values, errors) in zip(shown, self._curves(shown, times), strict=True):
            reach = self._uncertainty.quantile() * errors
            sigmas = self._sigmas(course) if is_weighted else 1.0
            title = course.experiment.name
            if title is None:
                title = f"experiment {course.name}" if len(objective.courses) > 1 else ""
            panels += panels_of(course, title, values, reach, sigmas)
        figure = plots.fit(panels[:MOST_PANELS], "residual / sigma" if is_weighted else "residual")
        if max(len(panels), len(courses)) > MOST_PANELS:
            figure.suptitle("Not all is shown. Choose with plot(experiments=[...]).")
        return figure

    def _sigmas(self, course: Course) -> Floats | float:
        """Return the sigma of each measurement, or NaN for a course outside the fit."""
        objective = self._objective
        if course not in objective.courses:
            return np.nan
        return self._uncertainty.misfit.sigmas[
            objective.predictor.spans[objective.courses.index(course)]
        ]

    def _summary(self) -> Summary:
        objective = self._objective
        space = objective.space
        reach = self._uncertainty.quantile() * self._errors
        values = space.linear(self.x)
        errors = self._errors * space.slopes(values)
        with np.errstate(over="ignore"):
            lower = space.linear(np.maximum(self.x - reach, space.lower))
            upper = space.linear(np.minimum(self.x + reach, space.upper))
        rows = []
        for k, name in enumerate(self.names):
            cells = ["", ""]
            if not np.isnan(errors[k]):
                cells = [f"{errors[k]:.2g}", f"{lower[k]:.3g} to {upper[k]:.3g}"]
            rows.append((name, f"{values[k]:.4g}", *cells, self._remark(k)))
        title = (
            f"Fit of {counted(len(self.x), 'parameter')} to "
            f"{counted(objective.predictor.size, 'measurement')}: {self.message}"
        )
        header = "parameter", "estimate", "std. error", "95% interval", ""
        return Summary(title, header, rows, self._notes())

    def _remark(self, position: int) -> str:
        space = self._objective.space
        if self._uncertainty.at_bound[position]:
            x = self.x[position]
            is_lower = x - space.lower[position] < space.upper[position] - x
            return f"on its {'lower' if is_lower else 'upper'} bound"
        return "not determined by the data" if self._uncertainty.undetermined[position] else ""

    def _notes(self) -> list[str]:
        figures = f"negative log-likelihood {self.nll:.6g}, AIC {self.aic:.6g}"
        notes = [figures if self.sigma is None else f"{figures}, estimated sigma {self.sigma:.3g}"]
        if self.sigma is not None and np.isnan(self.sigma):
            notes.append("No measurements are left to estimate the noise from. Give sigma.")
        if not self._uncertainty.is_smooth:
            notes.append("The likelihood has no curvature to give errors from. Use profile.")
        if len(self.starts) > 1:
            notes.append(self.starts._tally())
        return notes

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()
