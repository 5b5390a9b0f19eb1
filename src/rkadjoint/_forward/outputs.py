"""The states at the output times, and their adjoint.

The outputs of a solve are one matrix: any rows that report events, then a row for each time in
`t_eval`, and a last one for the end of the solve.
"""

from math import prod

from rkadjoint._contract.loops import Buffer
from rkadjoint._contract.operation import add
from rkadjoint._methods.method import Method, Step
from rkadjoint._problem.timeline import Timeline
from rkadjoint._typing import Array, Scalar


class Outputs:
    """The writer of that matrix, whose rows for the times of `t_eval` start at row `first`.

    Its cotangent, `bars`, has the shape `(rows, size)` or `(rows, lanes, size)`.
    """

    def __init__(self, method: Method, timeline: Timeline, first: int) -> None:
        self.method = method
        self.loops = method.loops
        self.timeline = timeline
        self.first = first
        self.count = timeline.outputs.shape[0]

    def blank(self, size: int) -> Buffer | None:
        """The matrix, full of NaN, or None if its last row is the only one."""
        rows = self.first + self.count
        return self.loops.blank_matrix(rows + 1, size) if rows else None

    def _fractions(self, s: Scalar, s_next: Scalar, first: Scalar, count: int) -> Array:
        """The fractions of the step from `s` at which `count` outputs from the `first` lie."""
        return (self.loops.read(self.timeline.outputs, first, count) - s) / (s_next - s)

    # Within a step

    def fill(self, outputs: Buffer, s: Scalar, s_next: Scalar, y: Array, taken: Step) -> Buffer:
        """Write the outputs that lie within the step from `y`."""
        if not self.method.interpolates:
            return self._set(outputs, self.timeline.outputs_within(s, s_next), taken.y_next)
        h = self.timeline.direction * (s_next - s)

        def block(first: Scalar, count: int, outputs: Buffer) -> Buffer:
            states = self.method.interpolate(h, self._fractions(s, s_next, first, count), y, taken)
            return self.loops.write(outputs, self.first + first, states)

        return self.loops.each_block(*self.timeline.outputs_within(s, s_next), block, outputs)

    def fill_adjoint(self, bars: Array, s: Scalar, s_next: Scalar) -> tuple[Array | None, ...]:
        """What the outputs within a step add to the cotangents of `y`, its stages and `y_next`."""
        loops = self.loops
        xp = loops.xp
        shape = bars.shape[1:]
        within = self.timeline.outputs_within(s, s_next)
        h = self.timeline.direction * (s_next - s)
        if not self.method.interpolates:
            return None, None, self._sum(bars, within)

        def block(first: Scalar, count: int, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = xp.reshape(loops.read(bars, self.first + first, count), (count, -1))
            theta = self._fractions(s, s_next, first, count)
            y_bar, stage_bars = self.method.interpolate_adjoint(h, theta, rows)
            y_total, stage_totals = totals
            y_total = add(y_total, xp.reshape(y_bar, shape))
            return y_total, add(stage_totals, xp.reshape(stage_bars, (-1,)))

        # Carried as one vector, each stage's part stays in one piece of memory.
        all_stages = len(self.method.nodes) * prod(shape)
        zeros = loops.accumulator(shape), loops.accumulator((all_stages,))
        y_bar, stage_bars = loops.each_block(*within, block, zeros)
        return y_bar, None if stage_bars is None else xp.reshape(stage_bars, (-1, *shape)), None

    # At the time of an action

    def overwrite(self, outputs: Buffer, s: Scalar, y: Array) -> Buffer:
        """Write `y` into the outputs at the position `s`."""
        return self._set(outputs, self.timeline.outputs_at(s), y)

    def overwrite_adjoint(self, bars: Array, s: Scalar) -> Array | None:
        """The cotangent that the outputs at `s` give that `y`, or None for zero."""
        return self._sum(bars, self.timeline.outputs_at(s)) if self.count else None

    def _set(self, outputs: Buffer, span: tuple[Scalar, Scalar], y: Array) -> Buffer:
        """Write `y` into a range of the outputs."""

        def block(first: Scalar, count: int, outputs: Buffer) -> Buffer:
            rows = self.loops.xp.broadcast_to(y, (count, *y.shape))
            return self.loops.write(outputs, self.first + first, rows)

        return self.loops.each_block(*span, block, outputs)

    def _sum(self, bars: Array, span: tuple[Scalar, Scalar]) -> Array | None:
        """The sum of the cotangents of a range of the outputs, or None for zero."""

        def block(first: Scalar, count: int, total: Array | None) -> Array | None:
            rows = self.loops.read(bars, self.first + first, count)
            return add(total, self.loops.xp.sum(rows, axis=0))

        return self.loops.each_block(*span, block, self.loops.accumulator(bars.shape[1:]))

    # At the ends of the span

    def _at_end(self) -> tuple[Scalar, Scalar]:
        """The range of the outputs at the end of the span."""
        timeline = self.timeline
        first = timeline.count_before(timeline.outputs, timeline.end)
        return first, self.loops.count_up_to(timeline.outputs, timeline.end)

    def finish(self, outputs: Buffer | None, y_start: Array, y_end: Array, y_final: Array) -> Array:
        """The whole matrix. After a terminal event, `y_end` at `t1` is not `y_final`."""
        if outputs is None:
            return y_final[None, ...]
        if self.count:
            outputs = self.overwrite(outputs, self.timeline.start, y_start)
            outputs = self._set(outputs, self._at_end(), y_end)
        outputs = self.loops.write(outputs, self.first + self.count, y_final[None, ...])
        return self.loops.written_matrix(outputs)

    def finish_adjoint(self, bars: Array) -> tuple[Array | None, Array]:
        """The cotangents that the outputs at the two ends give the first and the last state."""
        if not self.count:
            return None, bars[-1, ...]
        start_bar = self.overwrite_adjoint(bars, self.timeline.start)
        return start_bar, add(self._sum(bars, self._at_end()), bars[-1, ...])
