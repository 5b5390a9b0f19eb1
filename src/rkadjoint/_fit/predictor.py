"""The wanted predictions of all the experiments as one vector, and their derivatives by `x`."""

import re
from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np

import rkadjoint
from rkadjoint._fit.binding import batch_key
from rkadjoint._fit.cohort import Cohort, Pullback
from rkadjoint._fit.course import Course, Reads
from rkadjoint._fit.dynamics import Solver
from rkadjoint._fit.numbers import Floats, Indices
from rkadjoint._fit.parameter import ParameterSpace

Result = TypeVar("Result")

MOST_NAMES_SHOWN = 5


class _Batches(NamedTuple):
    """The cohorts that suit some reads of `p`, and the rows that each of them predicts."""

    foreseen: Reads
    cohorts: list[Cohort]
    rows: list[Indices]


class Predictor:
    """Runs courses in as few batches as their functions and constants allow.

    Attributes:
        spans: The rows of each course.
        size: The number of rows.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        courses: Sequence[Course],
        space: ParameterSpace,
        solver: Solver,
        reads: Reads,
    ) -> None:
        self._f = f
        self._courses = courses
        self._space = space
        self._solver = solver
        self._reads = reads
        self._batches: _Batches | None = None
        self._keeps_integers = False
        counts = [int(course.wanted.sum()) for course in courses]
        ends = accumulate(counts)
        self.spans = [slice(end - count, end) for count, end in zip(counts, ends, strict=True)]
        self.size = sum(counts)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the recordings, which another process makes for itself."""
        return vars(self) | {"_batches": None}

    def lanes(self) -> int:
        """Return how many free numbers the solve of one experiment depends on, at most."""
        return max(cohort.lanes for cohort in self._current_batches().cohorts)

    def jacobian(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the predictions and their derivatives, as `(rows,)` and `(rows, len(x))`."""
        values = self._space.linear(x)
        predictions = np.empty(self.size)
        # The last column takes the derivatives by constants.
        jacobian = np.zeros((self.size, len(x) + 1))
        for rows, (own, blocks) in self._each(lambda cohort: cohort.jacobian(values)):
            predictions[rows] = own
            for slopes, positions in blocks:
                np.add.at(jacobian, (rows[:, None], positions), slopes)
        return predictions, jacobian[:, :-1] * self._space.slopes(values)

    def vjp(self, x: Floats) -> tuple[Floats, Pullback]:
        """Return the predictions, and the adjoint that takes their weights to a gradient by `x`."""
        values = self._space.linear(x)
        predictions = np.empty(self.size)
        found = self._each(lambda cohort: cohort.vjp(values))
        for rows, (own, _) in found:
            predictions[rows] = own

        def pullback(weights: Floats) -> Floats:
            gradient = sum(pull(weights[rows]) for rows, (_, pull) in found)
            return gradient * self._space.slopes(values)

        return predictions, pullback

    def _each(self, act: Callable[[Cohort], Result]) -> list[tuple[Indices, Result]]:
        """Act on each cohort, and do so again if a function has read more of `p` than foreseen."""
        while True:
            batches = self._current_batches()
            try:
                results = [_naming_experiments(act, cohort) for cohort in batches.cohorts]
            except Exception as error:
                if isinstance(error, TypeError | IndexError) and not self._keeps_integers:
                    # An integer that the batch made a float may be wanted as an index or a count.
                    self._keeps_integers = True
                    self._batches = None
                elif batches.foreseen == self._reads:
                    raise
                continue
            if batches.foreseen == self._reads:
                return list(zip(batches.rows, results, strict=True))

    def _current_batches(self) -> _Batches:
        batches = self._batches
        if batches is None or batches.foreseen != self._reads:
            batches = self._batches = self._sorted_into_batches()
        return batches

    def _sorted_into_batches(self) -> _Batches:
        foreseen = Reads(*map(frozenset, self._reads))
        either = foreseen.dynamics | foreseen.observe
        groups: dict[Hashable, list[int]] = {}
        for k, course in enumerate(self._courses):
            if course.wanted.any():
                setting = batch_key(course.setting, either, self._keeps_integers)
                settling = batch_key(course.settling or {}, either, self._keeps_integers)
                groups.setdefault((course.program_key(), setting, settling), []).append(k)
        guess = self._space.linear(self._space.nominal)
        all_rows = np.arange(self.size)
        cohorts, rows = [], []
        for members in groups.values():
            courses = [self._courses[k] for k in members]
            cohorts.append(Cohort(self._f, courses, self._solver, foreseen, self._reads, guess))
            rows.append(np.concatenate([all_rows[self.spans[k]] for k in members]))
        return _Batches(foreseen, cohorts, rows)


def _naming_experiments(act: Callable[[Cohort], Result], cohort: Cohort) -> Result:
    """Act on a cohort, and say in a `SolverError` which experiment it is about."""
    try:
        return act(cohort)
    except rkadjoint.SolverError as error:
        names = cohort.names
        member = re.search(r"Member (\d+)", str(error))
        if member and not cohort.starts_at_rest:
            names = [names[int(member[1])]]
        shown = ", ".join(names[:MOST_NAMES_SHOWN]) + ", ..." * (len(names) > MOST_NAMES_SHOWN)
        who = f"Experiment {shown}" if len(names) == 1 else f"One of the experiments {shown}"
        cause = re.sub(r"^.*Member \d+: | With throw=False.*", "", str(error))
        raise rkadjoint.SolverError(f"{who} failed. {cause}", error.status, error.t) from None
