"""Explicit methods. `step` and `step_adjoint` are Algorithm 1 of Martins and Lakshtanov.

step, for m = 1 ... s                 step_adjoint, for m = s ... 1
Y_m    = y + h sum_j a_mj k_j         k_m_bar = h (b_m y_next_bar + sum_j a_jm Y_j_bar)
k_m    = f(t_m, Y_m, p)               Y_m_bar, p_bar += k_m_bar . df(t_m, Y_m, p)
y_next = y + h sum_m b_m k_m          y_bar   = y_next_bar + sum_m Y_m_bar
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._contract.operation import add
from rkadjoint._contract.rows import Rows
from rkadjoint._methods.interpolant import WithSlopes
from rkadjoint._methods.method import PullAt, Step
from rkadjoint._methods.tableau import Tableau
from rkadjoint._methods.weights import weights_of
from rkadjoint._problem.equation import Field, pull
from rkadjoint._problem.inputs import selected
from rkadjoint._typing import Array, Arrays, Pullback, Scalar


class Stages(NamedTuple):
    Y: Rows
    k: Rows


class Slope(NamedTuple):
    """The last of one step, which for some methods is the first of the next."""

    k: Array
    pullback: Pullback | None


class Explicit(WithSlopes):
    """With `interpolates`, the tableau's interpolant is used, if it has one."""

    has_local_tangent_error = keeps_pullbacks = True

    def __init__(self, loops: Loops, tableau: Tableau, interpolates: bool) -> None:
        self.loops, self.tableau, self.nodes = loops, tableau, tableau.c
        self.interpolates = interpolates and tableau.interpolant is not None
        self.weights = weights = weights_of(tableau, self.interpolates)
        self.order, self.error_order = tableau.order, weights.error_order
        self.stage_count, self.deferrable_stages = len(tableau.b), weights.live
        self.calls, self.calls_to_resume = self.stage_count - tableau.fsal, int(tableau.fsal)

    @property
    def stability_limit(self) -> float:
        return self.weights.stability_limit

    @property
    def polynomials(self) -> Array:
        return self.weights.interpolant

    def under(self, loops: Loops) -> "Explicit":
        return Explicit(loops, self.tableau, self.interpolates)

    # The step

    def step(
        self, f: Field, t: Array, h: Scalar, y: Array, memory: Slope | None, count: int = 0
    ) -> Step:
        """With the first `count` stages; by default, all."""
        a, s, pullbacks = self.weights.a, self.stage_count, []

        def stage(m: Scalar, stages: Stages) -> Stages:
            Y, k = stages
            Y_m = a[m] @ k * h + y
            k_m, pullback = f.with_pullback(t[m], Y_m)
            pullbacks.append(pullback)
            return Stages(Y.put(m, Y_m), k.put(m, k_m))

        Y, k = self.loops.items(s, y), self.loops.rows(s, y)
        if memory is not None:
            Y, k, pullbacks = Y.put(0, y), k.put(0, memory.k), [memory.pullback]
        Y, k = self.loops.each_stage(range(len(pullbacks), count or s), stage, Stages(Y, k))
        # Row s of a is b.
        y_next = Y.get(s - 1) if self.tableau.fsal and count in (0, s) else a[s] @ k * h + y
        return Step(y_next, Stages(Y, k), None if f.wanted is None else tuple(pullbacks))

    def step_adjoint(
        self,
        pull_at: PullAt,
        t: Array,
        h: Scalar,
        taken: Step,
        y_next_bar: Array,
        stage_bars: Array | None,
        sofar: Any,
    ) -> tuple[Array, Any]:
        a_T, s, Y, kept = self.weights.a_T, self.weights.live, taken.stages.Y, taken.pullbacks

        def stage(m: Scalar, bars: tuple[Rows, Any]) -> tuple[Rows, Any]:
            Y_bar, p_bar = bars
            k_m_bar = a_T[m] @ Y_bar * h + (None if stage_bars is None else stage_bars[m, ...])
            Y_m_bar, p_bar = pull_at(t[m], Y.get(m), k_m_bar, p_bar, kept[m] if kept else None)
            return Y_bar.put(m, Y_m_bar), p_bar

        # Row s of Y_bar is y_next_bar, as column s of a_T is b.
        Y_bar = self.loops.rows(s + 1, y_next_bar).put(s, y_next_bar)
        Y_bar, p_bar = self.loops.each_stage(range(s)[::-1], stage, (Y_bar, sofar))
        return self.weights.ones[0] @ Y_bar + None, p_bar

    def step_tangent(
        self, f: Field, t: Array, h: Scalar, taken: Step, y_dot: Array, p_dot: Arrays
    ) -> Step:
        a, s, Y = self.weights.a, self.stage_count, taken.stages.Y
        k_dot = self.loops.items(s, y_dot)
        for m in range(s):
            Y_m_dot = a[m] @ k_dot * h + y_dot if m else y_dot
            k_dot = k_dot.put(m, f.push(t[m], Y.get(m)[: y_dot.shape[0]], Y_m_dot, p_dot))
        return Step(a[s] @ k_dot * h + y_dot, Stages(k_dot, k_dot), None)

    def retake(self, f: Field, t: Array, h: Scalar, y: Array) -> Step:
        return self.step(f, t, h, y, None, self.weights.live)

    def resume(self, f: Field, t: Array, y: Array) -> Slope | None:
        return Slope(*f.with_pullback(t, y)) if self.tableau.fsal else None

    def handed_on(self, taken: Step) -> Slope | None:
        if not self.tableau.fsal:
            return None
        k_last = taken.stages.k.get(self.stage_count - 1)
        return Slope(k_last, taken.pullbacks[-1] if taken.pullbacks else None)

    def slope_in(self, memory: Slope | None) -> Array | None:
        return None if memory is None else memory.k

    # The error estimate

    def error(
        self, h: Scalar, taken: Step, norm: Callable[[Array], Array], as_published: bool = False
    ) -> Array:
        e, k = self.weights.errors, taken.stages.k
        return self.weights.worst(self.loops.xp, lambda i: norm(e[i] @ k * h + None), as_published)

    def nearby_error(
        self, f: Field, t: Array, h: Scalar, taken: Step, nudge: Array, norm: Callable[..., Array]
    ) -> Array:
        """How much the estimate changes with another `f`, and with `y` moved by `nudge`.

        Components that are not nudged stay on their path. `f` may cover the leading ones alone.
        """
        loops, xp, a, s = self.loops, self.loops.xp, self.weights.a, self.stage_count
        Y, k = (rows.stacked(xp)[:, : nudge.shape[0]] for rows in taken.stages)

        def stage(m: Scalar, dk: Rows) -> Rows:
            dY_m = xp.where(nudge != 0, a[m] @ dk * h + nudge, nudge)
            return dk.put(m, f(t[m], Y[m, ...] + dY_m) - k[m, ...])

        dk = loops.each_stage(range(s), stage, loops.rows(s, nudge))
        return self.error(h, Step(None, Stages(dk, dk), None), norm)

    def error_adjoint(
        self, f: Field, t: Array, h: Scalar, taken: Step, seed: Array, free: Array | None
    ) -> Arrays:
        """The cotangents of `y` and of the wanted parameters, for `seed` as that of `y_next` in
        lane 0, and as that of each estimate in further lanes. Only `free` components feed back."""
        loops, xp, e = self.loops, self.loops.xp, self.weights.errors.matrix
        Y: Any = _Matrix(taken.stages.Y.stacked(xp)[:, : seed.shape[0]])

        def pull_at(t: Array, y: Array, k_bar: Array, p_bar: Arrays, _: None) -> Any:
            Y_bar, *bars = pull(f.adapter, f.vjp(t, y)[1], k_bar)
            zeros = xp.zeros_like(k_bar)
            Y_bar = (
                zeros if Y_bar is None else Y_bar if free is None else xp.where(free, Y_bar, zeros)
            )
            return Y_bar, tuple(map(add, p_bar, bars))

        lanes = 1 + len(e)
        y_next_bar = loops.to_device(np.eye(lanes, 1), loops.dtype) * seed
        k_bars = h * loops.to_device(np.pad(e, ((1, 0), (0, 0))).T[:, :, None], loops.dtype) * seed
        chosen = selected(f.params, f.wanted or ())
        p_bar = tuple(loops.zeros((lanes, *p.shape), p.dtype) for p in chosen)
        # The estimate takes every stage, as the interpolant does.
        whole = Explicit(loops, self.tableau, False)
        whole.weights = weights_of(self.tableau, True)
        step, puller = Step(None, Stages(Y, Y), None), cast(PullAt, pull_at)
        y_bar, p_bar = whole.step_adjoint(puller, t, h, step, y_next_bar, k_bars, p_bar)
        return y_bar, *p_bar

    # Storage

    def blank(self, y: Array) -> Step:
        rows = self.loops.items(self.stage_count, y)
        for m in range(self.stage_count):
            rows = rows.put(m, y)
        return Step(y, Stages(rows, rows), None)

    def one_call(self, taken: Step) -> tuple[int, Array, Array]:
        m = self.weights.live // 2
        return m, taken.stages.Y.get(m), taken.stages.k.get(m)

    def first_slope(self, taken: Step) -> Array:
        return taken.stages.k.get(0)


class _Matrix(NamedTuple):
    """Rows that a compiled loop over the stages can index."""

    rows: Array

    def get(self, m: Scalar) -> Array:
        return self.rows[m, ...]
