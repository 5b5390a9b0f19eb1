"""What the picture of a fit shows of one experiment."""

import numpy as np

from rkadjoint._fit.course import Course
from rkadjoint._fit.experiment import arrangement_of_data
from rkadjoint._fit.numbers import Floats
from rkadjoint._fit.plots import Panel, Series

CURVE_POINTS = 300
LOG_TIME_RATIO = 30.0
"""Times are drawn on a logarithmic axis if the last is so many times the median."""
ALIKE_RANGES = 20.0
"""Quantities share a panel unless one is so many times larger than another."""
MOST_SEPARATE_COLUMNS = 6
"""An array of more numbers is taken for one field, and has one panel."""


def panels_of(
    course: Course, title: str, values: Floats, reach: Floats, sigmas: Floats | float
) -> list[Panel]:
    """Return the panels of a course.

    Args:
        course: The course.
        title: That of its panels.
        values: Its flat predictions at its `curve_times`, and then at its own times.
        reach: How far the band reaches to either side of each.
        sigmas: What to divide the residual of each measurement by.
    """
    experiment = course.experiment
    arrangement = arrangement_of_data(experiment.data)
    data = arrangement.pack(experiment.data, course.times.shape)
    times = curve_times(course)
    curves, fitted = np.split(values.reshape(-1, arrangement.size), [len(times)])
    reach = reach.reshape(-1, arrangement.size)[: len(times)]
    lower = curves - reach
    upper = curves + reach
    residuals = data - fitted
    residuals[course.wanted] /= sigmas

    series = []
    for k, label in enumerate(arrangement.labels()):
        if course.wanted[:, k].any() or not course.wanted.any():
            measured = course.times, data[:, k], residuals[:, k]
            series.append(Series(label, *measured, times, curves[:, k], lower[:, k], upper[:, k]))
    time_label, value_label = experiment._axis_labels
    has_log_time = _has_log_time(course)
    ranges = [np.fmax.reduce(np.abs(each.curve)) for each in series]
    is_alike = len(series) > 1 and max(ranges) < ALIKE_RANGES * min(ranges)
    is_one_array = arrangement.keys is None and not 1 < len(series) <= MOST_SEPARATE_COLUMNS
    if is_alike or is_one_array:
        return [Panel(title, time_label, value_label, has_log_time, series)]
    return [Panel(title, time_label, each.label, has_log_time, [each]) for each in series]


def _has_log_time(course: Course) -> bool:
    times = course.times[np.isfinite(course.times)]
    return bool(times.size and times.min() > 0 and times.max() > LOG_TIME_RATIO * np.median(times))


def curve_times(course: Course) -> Floats:
    """Return the times at which to draw a course's curve, with infinity if that was measured."""
    t0 = course.experiment.t0
    finite = course.times[np.isfinite(course.times)]
    if _has_log_time(course):
        times = np.geomspace(finite.min(), finite.max(), CURVE_POINTS)
    else:
        times = np.linspace(t0, finite.max(initial=t0), CURVE_POINTS)
    return np.unique([*times, *course.times])
