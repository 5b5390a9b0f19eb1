"""An operation with the layout of its arrays: what a backend may compile as one program."""

from collections.abc import Callable, Hashable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.engine import Engine
from rkadjoint._contract.ensemble import Ensemble
from rkadjoint._contract.operation import Operation
from rkadjoint._contract.registration import Captured
from rkadjoint._plan.arguments.call import Operands
from rkadjoint._plan.arguments.state import FlatLayout
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.equation import Equation
from rkadjoint._problem.controllers import is_frozen
from rkadjoint._problem.inputs import Inputs
from rkadjoint._problem.options import Options
from rkadjoint._typing import Array, Arrays


class States(NamedTuple):
    """The outputs of a solve, laid out. A state is a tuple of leaves."""

    y_final: Arrays
    ts: Array | None
    ys: Arrays | None
    t_stop: Array | None
    """The time of a terminal event."""
    events: tuple[tuple[Array, Arrays], ...]
    """The times and states of each."""


class Plan(NamedTuple):
    """It holds no array, so a result can keep it."""

    engine: Engine
    captured: tuple[Captured, ...]
    key: Hashable
    layout: FlatLayout
    size: int
    time_column: int
    """Where an event's record has its time."""
    event_rows: tuple[int, ...]
    mapped: tuple[bool, ...]

    @staticmethod
    def of(captures: Captures, equation: Equation) -> tuple["Plan", Operands]:
        operands, mapped = captures.call.operands(captures.closed_over)
        captured = tuple([each._replace(arrays=()) for each in captures.all])
        key, parts = captures.key, (equation.size, equation.controlled, tuple(equation.rows))
        return Plan(
            captures.engine,
            captured,
            key and (key, equation.shape),
            captures.call.layout,
            *parts,
            mapped,
        ), operands

    def run(
        self,
        operation: Operation,
        options: Options,
        operands: Operands,
        has_t_eval: bool,
        details: Hashable = None,
        lay_out: Callable[..., Any] = lambda: None,
    ) -> tuple[States, Array, Array, Any]:
        """The states, the report, the grid, and `lay_out` of any further results.

        Equal `details` stand for the same operation, if all that was captured is equal.
        """
        layout, adapter = self.layout, self.layout.adapter
        key = (
            self.key
            and is_frozen(options.controller)
            and (self.key, options, options.controller, details)
        )
        runnable = self.engine.runnable(operation, self.captured, key or None)
        runnable = Ensemble(runnable, self.mapped) if self.mapped else runnable

        def program(vectors: Arrays, leaves: Arrays, arrays: Arrays) -> Any:
            members = leaves[0].shape[:1] if self.mapped and Inputs.of(self.mapped).y0 else ()
            y0 = layout.join(leaves, tuple(members))
            if self.size > layout.size:
                zeros = adapter.conversions.asarray(
                    np.zeros((*members, self.size - layout.size)), layout.dtype, y0
                )
                y0 = adapter.traced_xp.concat([y0, zeros], axis=len(members))
            outputs, report, grid, *more = adapter.registration.apply(
                runnable, (*vectors, y0, *arrays), options.compile
            )
            return (
                self._states(outputs, vectors[1] if has_t_eval else None),
                report,
                grid,
                lay_out(*more),
            )

        key = key and (key, layout, has_t_eval, self.mapped)
        return adapter.registration.program(program, key or None, options.compile)(*operands)

    def _states(self, outputs: Array, times: Array | None) -> States:
        layout, adapter, first = self.layout, self.layout.adapter, sum(self.event_rows)
        y_final, ts, ys, t_stop = layout.split(outputs[..., -1, :]), None, None, None
        events: tuple[Any, ...] = ()
        if times is not None:
            ts, ys = times[..., 1:-1], layout.split(outputs[..., first:-1, :])
            ts = ts if adapter.owns(ts) else adapter.conversions.asarray(ts, None, outputs)
        if self.event_rows:
            clock = outputs[..., self.time_column]
            clock = (
                adapter.traced_xp.real(clock)
                if adapter.xp.isdtype(clock.dtype, "complex floating")
                else clock
            )
            spans = pairwise(accumulate(self.event_rows, initial=0))
            events = tuple((clock[..., a:b], layout.split(outputs[..., a:b, :])) for a, b in spans)
            t_stop = clock[..., -1]
        return States(y_final, ts, ys, t_stop, events)
