"""`observe` at many points at once, with its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import rkadjoint
from rkadjoint._fit.binding import Binding
from rkadjoint._fit.dynamics import takes_p
from rkadjoint._fit.numbers import Arrangement, Flags, Floats, Indices


class Observations(NamedTuple):
    """What is observed at each of some points: `m` numbers, from a state of `n`.

    Attributes:
        values: Of shape `(points, m)`.
        by_state: Of shape `(points, m, n)`.
        by_free: By the free numbers of the binding, of shape `(points, m, free)`.
    """

    values: Floats
    by_state: Floats
    by_free: Floats


class _Columns(NamedTuple):
    """Where the arguments of `observe` lie in the one vector that stands for a point."""

    state: slice
    free: slice
    fixed: slice
    time: int
    wanted: slice | None


class PointObserver:
    """Evaluates `observe(t, y, p)` as the slope of one Euler step of length 1 from zero.

    Each point is a member of a batch of such solves. So `observe` is recorded for one point alone,
    and what is compiled does not grow with the data.

    Args:
        observe: The user's function.
        binding: The settings of the experiments.
        state: The arrangement of the state.
        observed: The arrangement of the result of `observe`.
        members: The experiment of each point.
        times: The time of each point.
        wanted: Which numbers are wanted at each point, of shape `(points, m)`. The others are
            observed as zero. They may have no value, and must not spoil the derivatives.
        engine: The option of that name.
    """

    def __init__(
        self,
        observe: Callable[..., Any],
        binding: Binding,
        state: Arrangement,
        observed: Arrangement,
        members: Indices,
        times: Floats,
        wanted: Flags,
        engine: str | None,
    ) -> None:
        self.binding = binding
        self._members = members
        self._size = observed.size
        has_gaps = not wanted.all()
        self._constants = np.column_stack([binding.fixed[members], times])
        if has_gaps:
            self._constants = np.hstack([self._constants, wanted])
        self._options: dict[str, Any] = {} if engine is None else {"engine": engine}
        end_of_free = state.size + binding.positions.shape[1]
        end_of_fixed = end_of_free + binding.fixed.shape[1]
        self._columns = _Columns(
            slice(0, state.size),
            slice(state.size, end_of_free),
            slice(end_of_free, end_of_fixed),
            end_of_fixed,
            slice(end_of_fixed + 1, None) if has_gaps else None,
        )
        caller = partial(_at_a_point, self._columns, state, observed, takes_p(observe))
        self._f = binding.bind(caller, observe)
        keeps_shape = observed.keys is None and not has_gaps
        self._zeros = np.zeros(observed.shapes[0] if keeps_shape else observed.size)

    def __call__(self, states: Floats, values: Floats) -> Observations:
        """Observe `(points, n)` states, for the linear `values` of the free parameters."""
        points = np.hstack([states, self.binding.free(values)[self._members], self._constants])
        found = rkadjoint.sensitivities(
            self._f,
            (0.0, 1.0),
            self._zeros,
            points,
            wrt="params",
            mode="adjoint",
            batch="params",
            method="euler",
            dt=1.0,
            check_finite=False,
            **self._options,
        )
        slopes = found.d_params.reshape(len(points), self._size, -1)
        return Observations(
            found.value.reshape(len(points), self._size),
            slopes[..., self._columns.state],
            slopes[..., self._columns.free],
        )


def _at_a_point(
    columns: _Columns,
    state: Arrangement,
    observed: Arrangement,
    with_p: bool,
    observe: Any,
    make_p: Any,
    step_time: Any,
    zeros: Any,
    point: Any,
) -> Any:
    arguments = [point[columns.time], state.unpack_recorded(point[columns.state])]
    if with_p:
        arguments.append(make_p({"free": point[columns.free], "fixed": point[columns.fixed]}))
    value = observe(*arguments)
    if columns.wanted is None:
        return observed.pack_recorded(value)
    if observed.keys is None:
        # As the one entry of a dict, an array is packed number by number.
        observed = Arrangement(("",), observed.shapes)
        value = {"": value}
    flags = point[columns.wanted]
    return [np.where(flags[k] > 0, x, 0.0) for k, x in enumerate(observed.pack_recorded(value))]
