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

from collections.abc import Callable, Iterator, Sequence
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

    def _system_of(self, taken: Step, f: Field, t: Array, h: Scalar) -> LinearSystem:
        """The matrix `W` of a step, which is factorised again unless the step still has it."""
        W: LinearSystem | None = taken.factors
        y = taken.stages.y
        return W if W is not None and W.y.shape == y.shape else self._system(f, t, h, y)

    def _rows(self, arrays: Sequence[Array]) -> Rows:
        """Rows with room for all stages, which begin with these arrays."""
        rows = self.loops.items(self.calls, arrays[0])
        for m, array in enumerate(arrays):
            rows = rows.put(m, array)
        return rows

    def _linear_parts(self, f: Field, h: Scalar, k: Rows) -> Iterator[tuple[range, Field]]:
        """The terms `h (df/dy k_m + d_m df/dt)`, as functions of where the derivatives are taken.

        Each function gives the terms of a range of stages, joined end to end. The place is the same
        for all stages, so eager loops have one range, and call `f` once with a lane for each stage.
        """
        loops = self.loops
        s = self.tableau.live
        ranges = [range(m, m + 1) for m in range(s)] if loops.compiled else [range(s)]
        for stages in ranges:
            t_dots = [loops.to_device(h * self.tableau.d[m], loops.real_dtype) for m in stages]
            slopes = [k.get(m) for m in stages]
            yield stages, _derivative_along(f, loops.xp.stack(t_dots), h * loops.xp.stack(slopes))

    # The step

    def step(self, f: Field, t: Array, h: Scalar, y: Array, memory: None) -> Step:
        return self._take(self.calls, f, t, h, y)

    def retake(self, f: Field, t: Array, h: Scalar, y: Array) -> Step:
        return self._take(self.tableau.live, f, t, h, y)

    def _take(self, count: int, f: Field, t: Array, h: Scalar, y: Array) -> Step:
        """A step with its first `count` stages."""
        if self.ode.lifts == 1:
            return self._with_tangents(count, f, t, h, y)
        return self._first_stages(count, f, t, h, y)

    def _first_stages(self, count: int, f: Field, t: Array, h: Scalar, y: Array) -> Step:
        slope, df_dt = f.with_time_derivative(t[0], y)
        drift = h * finite_part(self.loops.xp, df_dt)

        def forcing(m: Scalar, Y_m: Array) -> Array:
            if not isinstance(m, int):
                d_m = self.loops.scalar(self.loops.to_host(self.tableau.d)[m])
                return f(t[m], Y_m) + d_m * drift
            slope_m = slope if m == 0 else f(t[m], Y_m)
            return slope_m + float(self.tableau.d[m]) * drift if self.tableau.d[m] else slope_m

        W = self._system(f, t, h, y)
        y_next, k = self._solved(count, W, h, y, forcing)
        return Step(y_next, RosenbrockStages(y, slope, k), None, W)

    def _with_tangents(self, count: int, f: Field, t: Array, h: Scalar, z: Array) -> Step:
        """A step of an ODE that carries tangents, as the primal one's step and its derivative.

        That is the same step, but the lanes need no linear system of their own.
        """
        xp = self.loops.xp
        primal = self.ode.primal
        params = f.params[: primal.param_count]
        p_dot = f.params[primal.param_count :][: len(self.ode.moved)]
        own = Field(f.adapter, primal.rhs, params, self.ode.moved)
        taken = self._first_stages(count, own, t, h, z[: primal.size])
        # An engine lays a new array out in the way that suits its lanes.
        y_dot = xp.concat([xp.reshape(z[primal.size :], (-1, primal.size))])
        # The added stage serves only to control the error. Otherwise any slope can stand for it.
        live = count if self.ode.controlled > primal.size else self.tableau.live
        moved = self._tangent(live, own, t, h, taken, y_dot, p_dot)

        def joined(value: Array, lanes: Array) -> Array:
            return xp.concat([value, xp.reshape(lanes, (-1,))])

        k_dots = [moved.stages.k.get(min(m, live - 1)) for m in range(count)]
        k = self._rows([joined(taken.stages.k.get(m), k_dots[m]) for m in range(count)])
        stages = RosenbrockStages(z, joined(taken.stages.f, moved.stages.f), k)
        return taken._replace(y_next=joined(taken.y_next, moved.y_next), stages=stages)

    def _solved(
        self,
        count: int,
        W: LinearSystem,
        h: Scalar,
        y: Array,
        forcing: Callable[[Scalar, Array], Array],
    ) -> tuple[Array, Rows]:
        """The state `y_next` and the first `count` slopes, of a step or of its tangent.

        `forcing(m, Y_m)` is the part of a stage's right-hand side that comes from `f`.
        """
        a = self.tableau.a
        coupling = self.tableau.coupling
        gamma = self.tableau.gamma
        s = self.calls

        def stage(m: Scalar, k: Rows) -> Rows:
            forced = forcing(m, weighted_sum(a, m, k, h, plus=y))
            if W.mass is None:
                right_side = weighted_sum(coupling, m, k, plus=forced)
            else:
                right_side = W.mass_times(weighted_sum(coupling, m, k)) + forced
            return k.put(m, W.solve(gamma * right_side))

        k = self._rows([W.solve(gamma * forcing(0, y))])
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
        W = self._system_of(taken, pull_at.f, t, h)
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
        for stages, part in self._linear_parts(f, h, k):
            part_bar = xp.concat([r_bar.get(m) for m in stages], axis=-1)
            _, pullback = part.vjp(t, y)
            totals = tuple(map(add, totals, pull(f.adapter, pullback, part_bar)))
        return tuple(None if total is None else finite_part(xp, total) for total in totals)

    def step_tangent(
        self, f: Field, t: Array, h: Scalar, taken: Step, y_dot: Array, p_dot: Arrays
    ) -> Step:
        size = y_dot.shape[0]
        y, slope, k = taken.stages
        k = self._rows([k.get(m)[:size] for m in range(self.calls)])
        leading = taken._replace(stages=RosenbrockStages(y[:size], slope[:size], k))
        return self._tangent(self.calls, f, t, h, leading, y_dot, p_dot)

    def _tangent(
        self, count: int, f: Field, t: Array, h: Scalar, taken: Step, y_dot: Array, p_dot: Arrays
    ) -> Step:
        """The derivative of a step's first `count` stages, along one `y_dot` or lanes of them."""
        xp = self.loops.xp
        y, _, k = taken.stages
        size = y.shape[0]
        terms = []
        for stages, part in self._linear_parts(f, h, k):
            pushed = finite_part(xp, part.push(t[0], y, y_dot, p_dot))
            terms += [pushed[..., i * size : (i + 1) * size] for i in range(len(stages))]
        # The slope of the added stage is an error, so the change of `W` matters little to it.
        through_W = self._rows([*terms, xp.zeros_like(y_dot)])
        slope_dot = f.push(t[0], y, y_dot, p_dot)

        def forcing(m: Scalar, Y_m_dot: Array) -> Array:
            if isinstance(m, int) and m == 0:
                return slope_dot + through_W.get(0)
            Y_m = weighted_sum(self.tableau.a, m, k, h, plus=y)
            return f.push(t[m], Y_m, Y_m_dot, p_dot) + through_W.get(m)

        y_next_dot, k_dot = self._solved(count, self._system_of(taken, f, t, h), h, y_dot, forcing)
        return Step(y_next_dot, RosenbrockStages(y_dot, slope_dot, k_dot), None)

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
        return Step(y, RosenbrockStages(y, y, self._rows([y] * self.calls)), None)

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
