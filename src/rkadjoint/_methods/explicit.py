"""Explicit methods. `step` and `step_adjoint` are Algorithm 1 of Martins and Lakshtanov.

step, for m = 1 ... s                 step_adjoint, for m = s ... 1
Y_m    = y + h sum_j a_mj k_j         k_m_bar = h (b_m y_next_bar + sum_j a_jm Y_j_bar)
k_m    = f(t_m, Y_m, p)               Y_m_bar, p_bar += k_m_bar . df(t_m, Y_m, p)
y_next = y + h sum_m b_m k_m          y_bar   = y_next_bar + sum_m Y_m_bar
"""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._contract.operation import add
from rkadjoint._contract.rows import Rows, weighted_sum
from rkadjoint._methods.interpolant import WithSlopes
from rkadjoint._methods.method import PullAt, Step
from rkadjoint._methods.tableau import Tableau
from rkadjoint._methods.weights import (
    TableauWeights,
    estimate_weights_of,
    judged_stages,
    weights_of,
)
from rkadjoint._problem.equation import Field, pull
from rkadjoint._problem.inputs import selected
from rkadjoint._typing import Array, Arrays, KeptPullback, Namespace, Scalar


class ExplicitStages(NamedTuple):
    """The state and the slope of each stage of an explicit step."""

    Y: Rows
    k: Rows


class Slope(NamedTuple):
    """The slope at the end of one step, which for some methods is the first of the next."""

    k: Array
    pullback: KeptPullback


class Explicit(WithSlopes):
    """The method of a `Tableau`. It `interpolates` if asked to, and if the tableau can."""

    has_local_tangent_error = True
    keeps_pullbacks = True

    def __init__(
        self,
        loops: Loops,
        tableau: Tableau,
        interpolates: bool,
        weights: TableauWeights | None = None,
    ) -> None:
        self.loops = loops
        self.tableau = tableau
        self.interpolates = interpolates and tableau.interpolant is not None
        self.weights = weights or weights_of(tableau, self.interpolates)
        self.order = tableau.order
        self.error_order = self.weights.error_order
        self.stage_count = self.weights.stages
        self.nodes = tableau.c[: self.stage_count]
        self.deferrable_stages = self.weights.live
        self.calls_to_resume = 0 if self.weights.end_stage is None else 1
        self.calls = self.stage_count - self.calls_to_resume

    @property
    def stability_limit(self) -> float:
        return self.weights.stability_limit

    @property
    def polynomials(self) -> Array:
        return self.weights.interpolant

    def under(self, loops: Loops) -> "Explicit":
        return Explicit(loops, self.tableau, self.interpolates)

    def _as_judged(self) -> "Explicit":
        """The method as far as its error estimate goes, without the interpolant's own stages."""
        return Explicit(self.loops, self.tableau, False, estimate_weights_of(self.tableau))

    # The step

    def step(self, f: Field, t: Array, h: Scalar, y: Array, memory: Slope | None) -> Step:
        return self._first_stages(self.stage_count, f, t, h, y, memory)

    def retake(self, f: Field, t: Array, h: Scalar, y: Array) -> Step:
        return self._first_stages(self.weights.live, f, t, h, y, None)

    def _first_stages(
        self, count: int, f: Field, t: Array, h: Scalar, y: Array, memory: Slope | None
    ) -> Step:
        """A step with its first `count` stages, of which `memory` may hold the very first."""
        a = self.weights.a
        s = self.stage_count
        pullbacks: list[KeptPullback] = []

        def stage(m: Scalar, stages: ExplicitStages) -> ExplicitStages:
            Y, k = stages
            Y_m = weighted_sum(a, m, k, h, plus=y)
            k_m, pullback = f.with_pullback(t[m], Y_m)
            pullbacks.append(pullback)
            return ExplicitStages(Y.put(m, Y_m), k.put(m, k_m))

        stages = ExplicitStages(self.loops.items(s, y), self.loops.rows(s, y))
        if memory is not None:
            stages = ExplicitStages(stages.Y.put(0, y), stages.k.put(0, memory.k))
            pullbacks.append(memory.pullback)
        stages = self.loops.each_stage(range(len(pullbacks), count), stage, stages)
        end_stage = self.weights.end_stage
        if end_stage is not None and end_stage < count:
            y_next = stages.Y.get(end_stage)
        else:
            # Row s of a is b.
            y_next = weighted_sum(a, s, stages.k, h, plus=y)
        return Step(y_next, stages, None if f.wanted is None else tuple(pullbacks))

    def step_adjoint(
        self,
        pull_at: PullAt,
        t: Array,
        h: Scalar,
        taken: Step,
        y_next_bar: Array,
        stage_bars: Array | None,
        p_bar: Any,
    ) -> tuple[Array, Any]:
        a_T = self.weights.a_T
        s = self.weights.live
        Y = taken.stages.Y

        def stage(m: Scalar, bars: tuple[Rows, Any]) -> tuple[Rows, Any]:
            Y_bar, p_bar = bars
            from_outputs = None if stage_bars is None else stage_bars[m, ...]
            kept = None if taken.pullbacks is None else taken.pullbacks[m]
            k_m_bar = weighted_sum(a_T, m, Y_bar, h, plus=from_outputs)
            Y_m_bar, p_bar = pull_at(t[m], Y.get(m), k_m_bar, p_bar, kept)
            return Y_bar.put(m, Y_m_bar), p_bar

        # Row s of Y_bar is y_next_bar, as column s of a_T is b.
        Y_bar = self.loops.rows(s + 1, y_next_bar).put(s, y_next_bar)
        Y_bar, p_bar = self.loops.each_stage(range(s)[::-1], stage, (Y_bar, p_bar))
        return self._total(Y_bar), p_bar

    def _total(self, Y_bar: Rows) -> Array:
        """The sum of the cotangents of the stages and of `y_next`, which is that of `y`."""
        loops = self.loops
        s = self.weights.live
        if s == 1:
            return weighted_sum(self.weights.ones, 0, Y_bar)
        if not loops.compiled:
            Y_bar = Y_bar.put(0, without_infinities(loops.xp, Y_bar.get(0)))
            return weighted_sum(self.weights.ones, 0, Y_bar)

        def in_one_pass(first: Array, *others: Array) -> Array:
            return sum(others, without_infinities(loops.xp, first))

        return loops.entrywise(in_one_pass, *map(Y_bar.get, range(s + 1)))

    def step_tangent(
        self, f: Field, t: Array, h: Scalar, taken: Step, y_dot: Array, p_dot: Arrays
    ) -> Step:
        a = self.weights.a
        s = self.stage_count
        k_dot = self.loops.items(s, y_dot)
        for m in range(s):
            Y_m = taken.stages.Y.get(m)[: y_dot.shape[0]]
            Y_m_dot = y_dot if m == 0 else weighted_sum(a, m, k_dot, h, plus=y_dot)
            k_dot = k_dot.put(m, f.push(t[m], Y_m, Y_m_dot, p_dot))
        y_next_dot = weighted_sum(a, s, k_dot, h, plus=y_dot)
        return Step(y_next_dot, ExplicitStages(k_dot, k_dot), None)

    def resume(self, f: Field, t: Array, y: Array) -> Slope | None:
        return None if self.weights.end_stage is None else Slope(*f.with_pullback(t, y))

    def handed_on(self, taken: Step) -> Slope | None:
        m = self.weights.end_stage
        if m is None:
            return None
        return Slope(taken.stages.k.get(m), None if taken.pullbacks is None else taken.pullbacks[m])

    def slope_in(self, memory: Slope | None) -> Array | None:
        return None if memory is None else memory.k

    # The error estimate

    def error(
        self, h: Scalar, taken: Step, norm: Callable[[Array], Array], as_published: bool = False
    ) -> Array:
        k = taken.stages.k
        # The interpolant's own stages have no weight, but a step fails if they are not finite.
        has_own_stages = self.stage_count > judged_stages(self.tableau)
        taint = 0 * k.get(self.stage_count - 1) if has_own_stages else None

        def size_of(row: int) -> Array:
            return norm(weighted_sum(self.weights.errors, row, k, h, plus=taint))

        return self.weights.worst(self.loops.xp, size_of, as_published)

    def nearby_error(
        self,
        f: Field,
        t: Array,
        h: Scalar,
        taken: Step,
        nudge: Array,
        norm: Callable[[Array], Array],
    ) -> Array:
        """The `norm` of the change in the estimate with another `f`, and `y` moved by `nudge`.

        Components that are not nudged stay on their path. `f` may cover the leading ones alone.
        """
        xp = self.loops.xp
        judged = self._as_judged()
        a = judged.weights.a
        s = judged.stage_count
        Y = taken.stages.Y.stacked(xp)[:, : nudge.shape[0]]
        k = taken.stages.k.stacked(xp)[:, : nudge.shape[0]]

        def stage(m: Scalar, dk: Rows) -> Rows:
            dY_m = xp.where(nudge != 0, weighted_sum(a, m, dk, h, plus=nudge), nudge)
            return dk.put(m, f(t[m], Y[m, ...] + dY_m) - k[m, ...])

        dk = self.loops.each_stage(range(s), stage, self.loops.rows(s, nudge))
        return judged.error(h, Step(None, ExplicitStages(dk, dk), None), norm)

    def error_adjoint(
        self, f: Field, t: Array, h: Scalar, taken: Step, seed: Array, free: Array | None
    ) -> Arrays:
        """The cotangents of `y` and of the wanted parameters, from a step and its error estimates.

        The `seed`, of shape `(size,)`, is the cotangent of `y_next` in lane 0, and that of one
        estimate in each further lane. Only the `free` components feed back, or all if it is None.
        """
        loops = self.loops
        judged = self._as_judged()
        errors = judged.weights.errors.matrix
        lanes = 1 + len(errors)
        y_next_bar = loops.to_device(np.eye(lanes, 1), loops.dtype) * seed
        by_lane = np.vstack([np.zeros(judged.stage_count), errors])
        k_bars = h * loops.to_device(by_lane.T[:, :, None], loops.dtype) * seed
        chosen = selected(f.params, f.wanted or ())
        p_bar = tuple(loops.zeros((lanes, *p.shape), p.dtype) for p in chosen)

        Y = _IndexedRows(taken.stages.Y.stacked(loops.xp)[:, : seed.shape[0]])
        step = Step(None, _StageStates(Y), None)
        pull_at = _PullFree(f, free)
        y_bar, p_bar = judged.step_adjoint(pull_at, t, h, step, y_next_bar, k_bars, p_bar)
        return y_bar, *p_bar

    # Storage

    def blank(self, y: Array) -> Step:
        rows = self.loops.items(self.stage_count, y)
        for m in range(self.stage_count):
            rows = rows.put(m, y)
        return Step(y, ExplicitStages(rows, rows), None)

    def one_call(self, taken: Step) -> tuple[int, Array, Array]:
        m = self.weights.live // 2
        return m, taken.stages.Y.get(m), taken.stages.k.get(m)

    def first_slope(self, taken: Step) -> Array:
        return taken.stages.k.get(0)


def without_infinities(xp: Namespace, derivative: Array) -> Array:
    """The derivative of a step's first slope, with zero where it is infinite.

    A solution that leaves a point at which `f` has an infinite slope, as a root has at zero, has a
    finite derivative, to which that one instant adds nothing. If it stays there, the later stages
    are infinite too, and so is the result.
    """
    return xp.where(abs(derivative) == inf, xp.zeros_like(derivative), derivative)


class _IndexedRows(NamedTuple):
    """The rows of one matrix, which a compiled loop over the stages can index."""

    matrix: Array

    def get(self, m: Scalar) -> Array:
        return self.matrix[m, ...]


class _StageStates(NamedTuple):
    """The states of the stages, which are all that `step_adjoint` reads of them."""

    Y: _IndexedRows


class _PullFree(NamedTuple):
    """A `PullAt` whose cotangent of the state is zero but for the `free` components."""

    f: Field
    free: Array | None

    def __call__(
        self, t: Array, y: Array, slope_bar: Array, p_bar: Arrays, kept: KeptPullback = None
    ) -> tuple[Array, Arrays]:
        xp = self.f.adapter.xp
        _, pullback = self.f.vjp(t, y)
        y_bar, *terms = pull(self.f.adapter, pullback, slope_bar)
        if y_bar is None:
            y_bar = xp.zeros_like(slope_bar)
        elif self.free is not None:
            y_bar = xp.where(self.free, y_bar, xp.zeros_like(slope_bar))
        return y_bar, tuple(map(add, p_bar, terms))
