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
from rkadjoint._contract.rows import Rows
from rkadjoint._methods.interpolant import WithSlopes
from rkadjoint._methods.method import PullAt, Step
from rkadjoint._methods.rosenbrock_tableau import RosenbrockTableau
from rkadjoint._problem.equation import Field, Ode, pull
from rkadjoint._problem.linear_system import LinearSystem
from rkadjoint._typing import Array, Arrays, Scalar


class Stages(NamedTuple):
    y: Array
    f: Array
    """At `y`."""
    k: Rows


class Rosenbrock(WithSlopes):
    implicit = interpolates = True
    calls_to_resume = 0

    def __init__(self, loops: Loops, tableau: RosenbrockTableau, ode: Ode) -> None:
        self.loops, self.tableau, self.ode, self.nodes = loops, tableau, ode, tableau.c
        self.order, self.error_order, self.calls = tableau.order, tableau.order - 1, len(tableau.c)

    def under(self, loops: Loops) -> "Rosenbrock":
        return Rosenbrock(loops, self.tableau, self.ode)

    @property
    def polynomials(self) -> Array:
        return self.tableau.interpolant

    def _system(self, f: Field, t: Array, h: Scalar, y: Array) -> LinearSystem:
        """With the structure of the ODE, or of the parent of it that is of the size of `y`."""
        ode = self.ode if y.shape[0] == self.ode.size else self.ode.primal
        return LinearSystem(self.loops, ode, f.params, t[0], y, h * self.tableau.gamma)

    def _linear_parts(
        self, f: Field, h: Scalar, k: Rows, size: int
    ) -> Iterator[tuple[range, Field]]:
        """`h (df/dy k_m + d_m df/dt)`, as a function of where the derivatives are taken.

        That place is the same for all stages, so eager loops call `f` once, with a lane for each.
        """
        loops, xp, s = self.loops, self.loops.xp, self.tableau.live
        for stages in [range(m, m + 1) for m in range(s)] if loops.compiled else [range(s)]:
            d = [loops.to_device(h * self.tableau.d[m], loops.real_dtype) for m in stages]
            along = xp.stack(d), h * xp.stack([k.get(m)[:size] for m in stages])

            def joined(t: Array, y: Array, *params: Array, along: Arrays = along) -> Array:
                _, parts = f.adapter.jvp(lambda t, y: f.rhs(t, y, *params), (t, y), along)
                return f.adapter.traced_xp.reshape(parts, (-1,))

            yield stages, f._replace(rhs=joined)

    # The step

    def step(self, f: Field, t: Array, h: Scalar, y: Array, memory: None, count: int = 0) -> Step:
        """With the first `count` stages; by default, all."""
        slope, drift = f.with_time_derivative(t[0], y)
        drift, d = h * finite_part(self.loops.xp, drift), self.loops.to_host(self.tableau.d)

        def forcing(m: Scalar, Y_m: Array) -> Array:
            return f(t[m], Y_m) + self.loops.scalar(d[m]) * drift

        first = slope + float(self.tableau.d[0]) * drift
        y_next, k = self._solved(self._system(f, t, h, y), h, y, first, forcing, count)
        return Step(y_next, Stages(y, slope, k), None)

    def _solved(
        self,
        W: LinearSystem,
        h: Scalar,
        y: Array,
        first: Array,
        forcing: Callable[[Scalar, Array], Array],
        count: int = 0,
    ) -> tuple[Array, Rows]:
        a, c, gamma, s = self.tableau.a, self.tableau.coupling, self.tableau.gamma, self.calls

        def stage(m: Scalar, k: Rows) -> Rows:
            r_m = W.mass_times(c[m] @ k + None) + forcing(m, a[m] @ k * h + y)
            return k.put(m, W.solve(gamma * r_m))

        k = self.loops.items(s, y).put(0, W.solve(gamma * first))
        k = self.loops.each_stage(range(1, count or s), stage, k)
        return a[s] @ k * h + y, k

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
        tableau, f, (y, _, k), s = self.tableau, pull_at.f, taken.stages, self.tableau.live
        W, xp = self._system(f, t, h, y), self.loops.xp
        # Row s of Y_bar is y_next_bar, as column s of a_T is b.
        Y_bar = self.loops.items(s + 1, y_next_bar).put(s, y_next_bar)
        r_bar, through_W = self.loops.items(s, y_next_bar), (None,) * (1 + len(sofar))
        for m in reversed(range(s)):
            k_m_bar = None if stage_bars is None else stage_bars[m, ...]
            if m < s - 1:
                coupled = W.mass_times(tableau.coupling_T[m] @ r_bar + None, transposed=True)
                k_m_bar = add(k_m_bar, coupled)
            k_m_bar = tableau.a_T[m] @ Y_bar * h + k_m_bar
            r_m_bar = W.solve(tableau.gamma * k_m_bar, transposed=True)
            Y_m_bar, sofar = pull_at(t[m], tableau.a[m] @ k * h + y if m else y, r_m_bar, sofar)
            Y_bar, r_bar = Y_bar.put(m, Y_m_bar), r_bar.put(m, r_m_bar)
        for stages, part in self._linear_parts(f, h, k, y.shape[0]):
            bar = xp.concat([r_bar.get(m) for m in stages], axis=-1)
            through_W = tuple(map(add, through_W, pull(f.adapter, part.vjp(t[0], y)[1], bar)))
        y_bar, *p_bar = (None if x is None else finite_part(xp, x) for x in through_W)
        return tableau.ones[0] @ Y_bar + y_bar, tuple(map(add, sofar, p_bar))

    def step_tangent(
        self, f: Field, t: Array, h: Scalar, taken: Step, y_dot: Array, p_dot: Arrays
    ) -> Step:
        xp, size = self.loops.xp, y_dot.shape[0]
        y, k, through_W = taken.stages.y[:size], taken.stages.k, []
        for stages, part in self._linear_parts(f, h, k, size):
            pushed = finite_part(xp, part.push(t[0], y, y_dot, p_dot))
            through_W += [pushed[i * size : (i + 1) * size] for i in range(len(stages))]

        def forcing(m: int, Y_m_dot: Array) -> Array:
            Y_m = (self.tableau.a[m] @ k * h + taken.stages.y)[:size] if m else y
            total = f.push(t[m], Y_m, Y_m_dot, p_dot)
            return total if m == self.tableau.live else total + through_W[m]

        y_next, k_dot = self._solved(self._system(f, t, h, y), h, y_dot, forcing(0, y_dot), forcing)
        return Step(y_next, Stages(y_dot, y_dot, k_dot), None)

    def retake(self, f: Field, t: Array, h: Scalar, y: Array) -> Step:
        return self.step(f, t, h, y, None, self.tableau.live)

    # The error estimate

    def error(
        self, h: Scalar, taken: Step, norm: Callable[[Array], Array], as_published: bool = False
    ) -> Array:
        k, s = taken.stages.k, self.tableau.live
        return self.loops.xp.maximum(norm(h * k.get(s - 1)), norm(h * k.get(s)))

    # Storage

    def blank(self, y: Array) -> Step:
        k = self.loops.items(self.calls, y)
        for m in range(self.calls):
            k = k.put(m, y)
        return Step(y, Stages(y, y, k), None)

    def one_call(self, taken: Step) -> tuple[int, Array, Array]:
        return 0, taken.stages.y, taken.stages.f

    def first_slope(self, taken: Step) -> Array:
        return taken.stages.k.get(0) / self.tableau.gamma
