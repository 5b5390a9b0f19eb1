"""The predictions of experiments that run as one batch, and their derivatives by `x`.

The chain runs from the start through any settling and the solve to `observe`. Each link depends on
a few free numbers of its own, whose positions in `x` differ between the members.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._fit.binding import Binding
from rkadjoint._fit.course import Course, Reads
from rkadjoint._fit.dynamics import Dynamics, Solver, Trajectories
from rkadjoint._fit.numbers import Floats, Indices
from rkadjoint._fit.observer import Observations, PointObserver

Pullback = Callable[[Floats], Floats]


class JacobianBlock(NamedTuple):
    """Derivatives of some rows, and the position in `x` of each. Both are `(rows, free)`."""

    slopes: Floats
    positions: Indices


class Cohort:
    """Courses that differ only in numbers. Their wanted predictions make its `rows`, in order.

    A *point* is a time of a member at which something is wanted.

    Args:
        f: The model.
        courses: The members.
        solver: The options of the solves.
        foreseen: The names of `p` that are taken to be read.
        reads: Where the reads are noted.
        guess: The linear values of `x` at the guess.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        courses: Sequence[Course],
        solver: Solver,
        foreseen: Reads,
        reads: Reads,
        guess: Floats,
    ) -> None:
        self.names = [course.name for course in courses]
        self._length = len(guess)
        first = courses[0]
        experiment = first.experiment
        settings = [course.setting for course in courses]
        times = self._place_points(courses)
        self._y0 = first.y0
        self._state = first.state
        self._starts = np.array([course.start for course in courses])

        self._settling = None
        y0 = first.y0
        if first.settling is not None:
            settlings: Any = [course.settling for course in courses]
            self._settled_as = self._settle_once(settlings, foreseen, guess)
            distinct = np.unique(self._settled_as, return_index=True)[1]
            binding = Binding(
                [settlings[k] for k in distinct], foreseen.dynamics, reads.dynamics, guess
            )
            forever = np.full((len(distinct), 1), np.inf)
            self._settling = Dynamics(f, binding, first.state, 0.0, forever, y0, None, solver)
            self._starts = self._starts[distinct]
            y0 = None
        binding = Binding(settings, foreseen.dynamics, reads.dynamics, guess)
        self._dynamics = Dynamics(
            f, binding, first.state, experiment.t0, times, y0, experiment.events, solver
        )
        self.starts_at_rest = self._settling is not None
        self.lanes = binding.positions.shape[1] + self.starts_at_rest * first.state.size
        self._observer = None
        if experiment.observe is not None:
            wanted = np.zeros((len(self._member_of_point), first.observed.size), bool)
            wanted[self._point_of_row, self._column_of_row] = True
            self._observer = PointObserver(
                experiment.observe,
                Binding(settings, foreseen.observe, reads.observe, guess),
                first.state,
                first.observed,
                self._member_of_point,
                times[self._member_of_point, self._output_of_point],
                wanted,
                solver.options.get("engine"),
            )

    def _place_points(self, courses: Sequence[Course]) -> Floats:
        """Find the point and the observed number of each row, and return the output times.

        Those are sorted and distinct, and a member with fewer repeats its last.
        """
        outputs: list[Floats] = []
        points = []
        columns = []
        for course in courses:
            rows, measured = np.nonzero(course.wanted)
            times, output_of_row = np.unique(course.times[rows], return_inverse=True)
            points.append(sum(map(len, outputs)) + output_of_row)
            columns.append(course.columns[measured])
            outputs.append(times)
        counts = np.array([len(times) for times in outputs])
        is_point = np.arange(counts.max()) < counts[:, None]
        self._member_of_point, self._output_of_point = np.nonzero(is_point)
        self._point_of_row = np.concatenate(points)
        self._column_of_row = np.concatenate(columns)
        self._member_of_row = self._member_of_point[self._point_of_row]
        self._output_of_row = self._output_of_point[self._point_of_row]
        self.rows = len(self._point_of_row)
        padded = np.repeat([[times[-1]] for times in outputs], counts.max(), axis=1)
        padded[is_point] = np.concatenate(outputs)
        return padded

    def _settle_once(self, settlings: Sequence[Any], foreseen: Reads, guess: Floats) -> Indices:
        """Number the distinct ways to settle, and return that of each member."""
        binding = Binding(settlings, foreseen.dynamics, set(), guess)
        traits = np.hstack([binding.positions, binding.free(guess), binding.fixed, self._starts])
        return np.unique(traits, axis=0, return_inverse=True)[1].ravel()

    def jacobian(self, values: Floats) -> tuple[Floats, list[JacobianBlock]]:
        """Return the rows and their derivatives, for the linear `values` of the free parameters."""
        dynamics = self._dynamics
        if self._settling is None:
            solved = self._from_y0(dynamics, values).jacobians(by_start=False)
            links = [(solved.by_free, dynamics.binding.positions)]
        else:
            rest = self._from_y0(self._settling, values).jacobians(by_start=False)
            solved = self._from_rest(rest.value, values).jacobians(by_start=True)
            assert solved.by_start is not None
            through_rest = solved.by_start @ rest.by_free[self._settled_as]
            links = [
                (solved.by_free, dynamics.binding.positions),
                (through_rest, self._settling.binding.positions[self._settled_as]),
            ]

        members = self._member_of_row
        if self._observer is None:
            entries = members, self._output_of_row, self._column_of_row
            blocks = [
                JacobianBlock(slopes[entries], positions[members]) for slopes, positions in links
            ]
            return solved.value[entries], blocks
        seen = self._observe(solved.value, values)
        points = self._member_of_point, self._output_of_point
        places = self._point_of_row, self._column_of_row
        blocks = [
            JacobianBlock((seen.by_state @ slopes[points])[places], positions[members])
            for slopes, positions in links
        ]
        blocks.append(
            JacobianBlock(seen.by_free[places], self._observer.binding.positions[members])
        )
        return seen.values[places], blocks

    def vjp(self, values: Floats) -> tuple[Floats, Pullback]:
        """Return the rows, and the adjoint that takes their weights to a gradient by `values`."""
        settling = None
        if self._settling is None:
            trajectories = self._from_y0(self._dynamics, values)
        else:
            settling = self._from_y0(self._settling, values)
            trajectories = self._from_rest(settling.states(), values)
        states = trajectories.states()
        outputs = self._member_of_row, self._output_of_row
        places = self._point_of_row, self._column_of_row
        seen = None if self._observer is None else self._observe(states, values)

        def pullback(weights: Floats) -> Floats:
            gradient = np.zeros(self._length + 1)
            states_bar = np.zeros(states.shape)
            if self._observer is None or seen is None:
                np.add.at(states_bar, (*outputs, self._column_of_row), weights)
            else:
                positions = self._observer.binding.positions[self._member_of_row]
                np.add.at(gradient, positions, weights[:, None] * seen.by_free[places])
                np.add.at(states_bar, outputs, weights[:, None] * seen.by_state[places])
            pulled = trajectories.pull(states_bar, by_start=settling is not None)
            np.add.at(gradient, self._dynamics.binding.positions, pulled.by_free)
            if self._settling is not None and settling is not None:
                assert pulled.by_start is not None
                rest_bar = np.zeros(self._starts.shape)
                np.add.at(rest_bar, self._settled_as, pulled.by_start)
                pulled = settling.pull(rest_bar[:, None], by_start=False)
                np.add.at(gradient, self._settling.binding.positions, pulled.by_free)
            return gradient[:-1]

        if seen is None:
            return states[*outputs, self._column_of_row], pullback
        return seen.values[places], pullback

    def _from_y0(self, dynamics: Dynamics, values: Floats) -> Trajectories:
        binding = dynamics.binding
        free = binding.free(values)
        starts = self._starts
        if self._y0 is not None:
            each_p = map(binding.plain_p, free, binding.fixed)
            starts = np.array([self._state.pack(self._y0(p)) for p in each_p])
        return Trajectories(dynamics, free, starts)

    def _from_rest(self, rest: Floats, values: Floats) -> Trajectories:
        """Start from the steady states, which have the shape `(ways to settle, 1, n)`."""
        free = self._dynamics.binding.free(values)
        return Trajectories(self._dynamics, free, rest[self._settled_as, 0])

    def _observe(self, states: Floats, values: Floats) -> Observations:
        assert self._observer is not None
        return self._observer(states[self._member_of_point, self._output_of_point], values)
