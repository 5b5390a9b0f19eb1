"""Between the user's states and the flat arrays of a solve.

A solve takes one vector, which may have components after the user's. It gives one matrix of
outputs: any rows that report events, a row for each time in `t_eval`, and one for its end.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from rkadjoint._plan.arguments.layout import FlatLayout
from rkadjoint._problem.nonnegative import clipped, lower_bounds
from rkadjoint._typing import Array, Arrays, Mask


class Firings(NamedTuple):
    """The rows that report one event. Those beyond its last firing are NaN."""

    times: Array
    """The times of the firings, of shape `(..., rows)`."""
    entries: Array
    """Which of the event's conditions or times fired, as real numbers of that shape."""
    states: Arrays
    """The leaves of the state, each of shape `(..., rows, *leaf.shape)`."""


class OutputStates(NamedTuple):
    """The outputs of a solve by name. A state is a tuple of leaves."""

    y_final: Arrays
    ts: Array | None
    ys: Arrays | None
    t_stop: Array | None
    """The time of the terminal event, if one ended the solve."""
    events: tuple[Firings, ...]


class Packing(NamedTuple):
    """Where the user's state, and the reports of events, stand in the arrays of a solve."""

    layout: FlatLayout
    size: int
    """The length of the solve's own state."""
    time_column: int
    """The column in which a row that reports an event has its time. The next has its entry."""
    event_rows: tuple[int, ...]
    """How many rows report each event."""
    has_t_eval: bool
    maps_y0: bool
    """Whether the initial state has a leading axis of members."""
    nonnegative: Mask = ()
    """The components whose outputs are shown as zero where they are negative."""

    def initial_state(self, leaves: Arrays) -> Array:
        """The vector with which the solve starts: the user's state, then zeros."""
        layout = self.layout
        adapter = layout.adapter
        members = tuple(leaves[0].shape[:1]) if self.maps_y0 else ()
        y0 = layout.join(leaves, members)
        if self.size == layout.size:
            return y0
        zeros = np.zeros((*members, self.size - layout.size))
        zeros = adapter.conversions.asarray(zeros, layout.dtype, y0)
        return adapter.traced_xp.concat([y0, zeros], axis=len(members))

    def states(self, outputs: Array, times: Array) -> OutputStates:
        """Name the parts of `outputs`, of shape `(..., rows, size)`, for `Inputs.times`."""
        layout = self.layout
        if self.nonnegative:
            bounds = lower_bounds(self.nonnegative, self.size)[(None,) * (outputs.ndim - 1)]
            bounds = layout.adapter.conversions.asarray(bounds, outputs.dtype, outputs)
            outputs = clipped(layout.adapter.traced_xp, outputs, bounds)
        y_final = layout.split(outputs[..., -1, :])
        ts = ys = None
        if self.has_t_eval:
            ys = layout.split(outputs[..., sum(self.event_rows) : -1, :])
            ts = times[..., 1:-1]
            if layout.adapter.xp is not np and not layout.adapter.owns(ts):
                ts = layout.adapter.conversions.asarray(ts, None, outputs)
        if not self.event_rows:
            return OutputStates(y_final, ts, ys, None, ())

        columns = outputs[..., self.time_column : self.time_column + 2]
        if layout.adapter.xp.isdtype(columns.dtype, "complex floating"):
            columns = layout.adapter.traced_xp.real(columns)
        clock = columns[..., 0]
        entries = columns[..., 1]
        events = tuple(
            Firings(
                clock[..., start:stop],
                entries[..., start:stop],
                layout.split(outputs[..., start:stop, :]),
            )
            for start, stop in pairwise(accumulate(self.event_rows, initial=0))
        )
        return OutputStates(y_final, ts, ys, clock[..., -1], events)
