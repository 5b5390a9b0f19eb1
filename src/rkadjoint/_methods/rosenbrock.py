"""Rosenbrock methods, for `M y' = f`: one factorisation of `W = M - h gamma df/dy` in each step.

step, for m = 1 ... s
Y_m    = y + h sum_j a_mj k_j
k_m    = gamma W^-1 (f(t_m, Y_m, p) + M sum_j c_mj k_j + h d_m df/dt)
y_next = y + h sum_m b_m k_m

step_adjoint, for m = s ... 1
r_m_bar = gamma W^-T (h (b_m y_next_bar + sum_j a_jm Y_j_bar) + M^T sum_j c_jm r_j_bar)
Y_m_bar, p_bar += r_m_bar . df(t_m, Y_m, p)
y_bar, p_bar   += r_m_bar . d(h (df/dy k_m + d_m df/dt)), which takes second derivatives of f
y_bar   += y_next_bar + sum_m Y_m_bar
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from rkadjoint._contract.loops import Loops, finite_part
from rkadjoint._contract.operation import add
from rkadjoint._contract.rows import Rows, weighted_sum
from rkadjoint._methods.interpolant import WithSlopes
from rkadjoint._methods.method import PullAt, Step
from rkadjoint._methods.rosenbrock_tableau import RosenbrockTableau
from rkadjoint._problem.equation import Field, Ode, pull
from rkadjoint._problem.linear_system import LinearSystem
from rkadjoint._typing import Array, Arrays, Scalar


class RosenbrockStages(NamedTuple):
    """The start of a Rosenbrock step, and the slopes of its stages."""

    y: Array
    f: Array
    """The value of `f` at `y`."""
    k: Rows


class Rosenbrock(WithSlopes):
    """The method of a `RosenbrockTableau`, whose linear systems have the structure of `ode`."""

    implicit = True
    interpolates = True
    calls_to_resume = 0

    def __init__(self, loops: Loops, tableau: RosenbrockTableau, ode: Ode) -> None:
        self.loops = loops
        self.tableau = tableau
        self.ode = ode
        self.nodes = tableau.c
        self.order = tableau.order
        self.error_order = tableau.order - 1
        self.calls = len(tableau.c)

    def under(self, loops: Loops) -> "Rosenbrock":
        return Rosenbrock(loops, self.tableau, self.ode)

    @property
    def polynomials(self) -> Array:
        return self.tableau.interpolant

    def _system(self, f: Field, t: Array, h: Scalar, y: Array) -> LinearSystem:
        """The matrix `W` of the ODE, or of its primal one if `y` is of that size."""
        ode = self.ode if y.shape[0] == self.ode.size else self.ode.primal
        return LinearSystem(self.loops, ode, f.params, t[0], y, h * self.tableau.gamma)

    def _linear_parts(
        self, f: Field, h: Scalar, k: Rows, size: int
    ) -> Iterator[tuple[range, Field]]:
        """The terms `h (df/dy k_m + d_m df/dt)`, as functions of where the derivatives are taken.

        Each function gives the terms of a range of stages, joined end to end. The place is the same
        for all stages, so eager loops have one range, and call `f` once with a lane for each stage.
        """
        loops = self.loops
        s = self.tableau.live
        ranges = [range(m, m + 1) for m in range(s)] if loops.compiled else [range(s)]
        for stages in ranges:
            t_dots = [loops.to_device(h * self.tableau.d[m], loops.real_dtype) for m in stages]
            slopes = [k.get(m)[:size] for m in stages]
            yield stages, _derivative_along(f, loops.xp.stack(t_dots), h * loops.xp.stack(slopes))

    # The step

    def step(self, f: Field, t: Array, h: Scalar, y: Array, memory: None) -> Step:
        return self._first_stages(self.calls, f, t, h, y)

    def retake(self, f: Field, t: Array, h: Scalar, y: Array) -> Step:
        return self._first_stages(self.tableau.live, f, t, h, y)

    def _first_stages(self, count: int, f: Field, t: Array, h: Scalar, y: Array) -> Step:
        """A step with its first `count` stages."""
        slope, df_dt = f.with_time_derivative(t[0], y)
        drift = h * finite_part(self.loops.xp, df_dt)
        d = self.loops.to_host(self.tableau.d)

        def forcing(m: Scalar, Y_m: Array) -> Array:
            return f(t[m], Y_m) + self.loops.scalar(d[m]) * drift

        first = slope + float(self.tableau.d[0]) * drift
        y_next, k = self._solved(count, self._system(f, t, h, y), h, y, first, forcing)
        return Step(y_next, RosenbrockStages(y, slope, k), None)

    def _solved(
        self,
        count: int,
        W: LinearSystem,
        h: Scalar,
        y: Array,
        first: Array,
        forcing: Callable[[Scalar, Array], Array],
    ) -> tuple[Array, Rows]:
        """The state `y_next` and the first `count` slopes, of a step or of its tangent.

        `forcing(m, Y_m)` is the part of a stage's right-hand side that comes from `f`, and `first`
        is its value at the first stage.
        """
        a = self.tableau.a
        gamma = self.tableau.gamma
        s = self.calls

        def stage(m: Scalar, k: Rows) -> Rows:
            coupled = W.mass_times(weighted_sum(self.tableau.coupling, m, k))
            Y_m = weighted_sum(a, m, k, h, plus=y)
            return k.put(m, W.solve(gamma * (coupled + forcing(m, Y_m))))

        k = self.loops.items(s, y).put(0, W.solve(gamma * first))
        k = self.loops.each_stage(range(1, count), stage, k)
        # Row s of a is b.
        return weighted_sum(a, s, k, h, plus=y), k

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
        tableau = self.tableau
        s = tableau.live
        y, _, k = taken.stages
        W = self._system(pull_at.f, t, h, y)
        # Row s of Y_bar is y_next_bar, as column s of a_T is b.
        Y_bar = self.loops.items(s + 1, y_next_bar).put(s, y_next_bar)
        r_bar = self.loops.items(s, y_next_bar)
        for m in reversed(range(s)):
            k_m_bar = None if stage_bars is None else stage_bars[m, ...]
            if m < s - 1:
                coupled = weighted_sum(tableau.coupling_T, m, r_bar)
                k_m_bar = add(k_m_bar, W.mass_times(coupled, transposed=True))
            k_m_bar = weighted_sum(tableau.a_T, m, Y_bar, h, plus=k_m_bar)
            r_m_bar = W.solve(tableau.gamma * k_m_bar, transposed=True)
            Y_m = y if m == 0 else weighted_sum(tableau.a, m, k, h, plus=y)
            Y_m_bar, p_bar = pull_at(t[m], Y_m, r_m_bar, p_bar)
            Y_bar = Y_bar.put(m, Y_m_bar)
            r_bar = r_bar.put(m, r_m_bar)
        y_bar, *p_terms = self._linear_parts_adjoint(pull_at.f, t[0], h, taken, r_bar)
        return weighted_sum(tableau.ones, 0, Y_bar, plus=y_bar), tuple(map(add, p_bar, p_terms))

    def _linear_parts_adjoint(
        self, f: Field, t: Array, h: Scalar, taken: Step, r_bar: Rows
    ) -> Arrays:
        """The cotangents that `y` and the wanted parameters get through `W` and `df/dt`."""
        xp = self.loops.xp
        y, _, k = taken.stages
        totals: Arrays = (None,) * (1 + len(f.wanted or ()))
        for stages, part in self._linear_parts(f, h, k, y.shape[0]):
            part_bar = xp.concat([r_bar.get(m) for m in stages], axis=-1)
            _, pullback = part.vjp(t, y)
            totals = tuple(map(add, totals, pull(f.adapter, pullback, part_bar)))
        return tuple(None if total is None else finite_part(xp, total) for total in totals)

    def step_tangent(
        self, f: Field, t: Array, h: Scalar, taken: Step, y_dot: Array, p_dot: Arrays
    ) -> Step:
        size = y_dot.shape[0]
        y = taken.stages.y[:size]
        k = taken.stages.k
        through_W = []
        for stages, part in self._linear_parts(f, h, k, size):
            pushed = finite_part(self.loops.xp, part.push(t[0], y, y_dot, p_dot))
            through_W += [pushed[i * size : (i + 1) * size] for i in range(len(stages))]

        def forcing(m: int, Y_m_dot: Array) -> Array:
            Y_m = y if m == 0 else weighted_sum(self.tableau.a, m, k, h, plus=taken.stages.y)[:size]
            total = f.push(t[m], Y_m, Y_m_dot, p_dot)
            return total if m == self.tableau.live else total + through_W[m]

        W = self._system(f, t, h, y)
        y_next_dot, k_dot = self._solved(self.calls, W, h, y_dot, forcing(0, y_dot), forcing)
        return Step(y_next_dot, RosenbrockStages(y_dot, y_dot, k_dot), None)

    # The error estimate

    def error(
        self, h: Scalar, taken: Step, norm: Callable[[Array], Array], as_published: bool = False
    ) -> Array:
        k = taken.stages.k
        of_solution = norm(h * k.get(self.tableau.live - 1))
        of_interpolant = norm(h * k.get(self.tableau.live))
        return self.loops.xp.maximum(of_solution, of_interpolant)

    # Storage

    def blank(self, y: Array) -> Step:
        k = self.loops.items(self.calls, y)
        for m in range(self.calls):
            k = k.put(m, y)
        return Step(y, RosenbrockStages(y, y, k), None)

    def one_call(self, taken: Step) -> tuple[int, Array, Array]:
        return 0, taken.stages.y, taken.stages.f

    def first_slope(self, taken: Step) -> Array:
        return taken.stages.k.get(0) / self.tableau.gamma


def _derivative_along(f: Field, t_dots: Array, y_dots: Array) -> Field:
    """The derivatives of `f` along tangents of the shapes `(lanes,)` and `(lanes, size)`.

    They are joined end to end, as a function of the time, the state and the parameters.
    """

    def joined(t: Array, y: Array, *params: Array) -> Array:
        _, lanes = f.adapter.jvp(lambda t, y: f.rhs(t, y, *params), (t, y), (t_dots, y_dots))
        return f.adapter.traced_xp.reshape(lanes, (-1,))

    return f._replace(rhs=joined)
