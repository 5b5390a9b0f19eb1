"""The search for the state at which a solve comes to rest."""

from collections.abc import Callable, Mapping
from math import ceil, log10
from typing import Any, NamedTuple

import numpy as np

from rkadjoint._results import Solution
from rkadjoint._solve import solve
from rkadjoint._steady.linearisation import Floats, fastest_rate, linearise
from rkadjoint._steady.search import CALLING_OPTIONS, ESCAPE, NEWTON_STEPS, SettlingSearch
from rkadjoint._warnings import trial_run

FIRST_ROUND = 0.9137
"""In units of the fastest time scale. It is no round number, since an event that is scheduled
where two rounds meet would fire in both."""
ROUND_GROWTH = 10.0
MOST_ROUNDS = 30
STEPS_IN_A_ROUND = 16
"""The fewest. One long step of the stiff method damps a dead mode far less than several do."""
MOST_STEPS_IN_A_ROUND = 10_000
ESCAPE_STEP = 0.5
"""In units of an unstable mode's time scale. Longer steps of the stiff method would damp it."""
DECAYED = 30.0
"""The e-foldings after which a mode has gone from the state and from its derivatives."""
ROUNDINGS = 1000.0
"""In rounding units: how far from zero a singular value or a growth rate may be by rounding."""
SLOPE_STEP_EXPONENT = -1.2
"""The Euler step that reads `f` is this power of the rounding unit, in the fastest time scale. It
is so long that the state is lost beside the step times even the slowest slope."""
ENDLESS_STEP = 1e38
"""A fixed step that covers any span at once, in single precision too."""
LOOK_AHEAD_EXPONENT = -0.6
"""The look ahead is this power of the rounding unit, in the fastest time scale. Over a longer
time, rounding would move the conserved totals."""
LOOK_AHEAD_SLACK = 20.0
"""How far the look ahead may move, in tolerances and in the drift that rounding causes."""


class _Verdict(NamedTuple):
    """What the Jacobian says of a member that has not moved for a round."""

    is_near: bool
    newton: Floats
    """The matrix of Newton's step for `f`, of shape `(n, n)`."""
    decay_time: float
    """How long its slowest stable mode takes to die."""
    unstable_eigenvalue: complex | None


class EquilibriumSearch(SettlingSearch):
    """Integrates in rounds that grow tenfold, until Newton's step is within the tolerance."""

    def __init__(
        self, f: Callable[..., Any], y0: Any, params: Any, options: Mapping[str, Any]
    ) -> None:
        options = {"method": "rodas5p", "max_steps": MOST_STEPS_IN_A_ROUND, **options}
        # A solve of no length checks y0, and converts it to arrays of the framework.
        with trial_run():
            first = solve(f, (0.0, 0.0), y0, params, **_euler_options(options))
        super().__init__(f, params, options, first)
        self._mass = self._mass_matrix(options.get("mass"))
        self.t = 0.0
        self._time_scale = 1.0
        # As a power of ten, it gives calls with similar parameters the same options, and so plans.
        self._time_scale = 10.0 ** -ceil(log10(fastest_rate(self._slope_and_jacobian()[1])))

    def run(self) -> Solution:
        """Find the steady state of each member."""
        span = FIRST_ROUND * self._time_scale
        longest_step = span / STEPS_IN_A_ROUND
        stays_unstable = False
        verdicts: list[_Verdict] = []
        for _ in range(MOST_ROUNDS):
            changes = self._round(span, longest_step)
            unsettled = (changes.max(axis=1) > 1) & ~self.failed
            span = (ROUND_GROWTH - 1) * self.t
            longest_step = span / STEPS_IN_A_ROUND
            if self.failed.all():
                return self.result()
            if unsettled.any():
                stays_unstable = False
                continue
            verdicts = self._judge()
            growing = [x.unstable_eigenvalue for x in verdicts if x.unstable_eigenvalue is not None]
            if growing and not stays_unstable:
                span = ESCAPE / min(eigenvalue.real for eigenvalue in growing)
                longest_step = ESCAPE_STEP / max(map(abs, growing))
                longest_step = max(longest_step, 2 * span / MOST_STEPS_IN_A_ROUND)
                stays_unstable = True
                continue
            unsettled = ~np.array([verdict.is_near for verdict in verdicts])
            if not unsettled.any():
                unsettled = self._moves_later()
            if not unsettled.any():
                break
        else:
            self.give_up(unsettled, changes, f"at t = {self.t:.3g}", self.t)
            verdicts = self._judge()
        return self._finish(verdicts)

    def _round(self, span: float, longest_step: float) -> Floats:
        t_span = self.t, self.t + span
        self.t += span
        if self.options.get("max_step") is not None:
            longest_step = min(longest_step, float(self.options["max_step"]))
        return self.advance(t_span, max_step=longest_step)

    def _slope_step(self) -> tuple[tuple[float, float], dict[str, Any]]:
        """Return the span and the options of one Euler step, through which `f` is read.

        A solve calls and differentiates any model, also one that its framework could not.
        """
        end = self.t + self._time_scale * self.rows.eps**SLOPE_STEP_EXPONENT
        end = max(end, 2 * self.t)
        return (self.t, end), _euler_options(self.options)

    def _slope_and_jacobian(self) -> tuple[Floats, Floats]:
        """Return `f` and its Jacobian at the state, as `(members, n)` and `(members, n, n)`."""
        t_span, options = self._slope_step()
        ends, jacobians = self.end_and_jacobian(self.values, t_span, options)
        step = t_span[1] - t_span[0]
        return (ends - self.values) / step, (jacobians - np.eye(self.rows.size)) / step

    def _judge(self) -> list[_Verdict]:
        slopes, jacobians = self._slope_and_jacobian()
        self._time_scale = min(self._time_scale, 1 / fastest_rate(jacobians))
        return list(map(self._verdict, self.values, slopes, jacobians))

    def _verdict(self, y: Floats, slope: Floats, jacobian: Floats) -> _Verdict:
        rounding = ROUNDINGS * self.rows.eps
        newton, _, eigenvalues = linearise(jacobian, self.rows.sizes(y), rounding, 0.0, self._mass)
        magnitudes = np.abs(eigenvalues)
        margin = rounding * magnitudes.max(initial=0)
        decay_rates = -eigenvalues.real[eigenvalues.real < 0]
        decay_time = DECAYED / decay_rates.min(initial=np.inf)
        if not self.rows.in_tolerances(newton @ slope, y).max() > 1:
            is_unstable = eigenvalues.real.max(initial=0) > margin
            growing = complex(eigenvalues[eigenvalues.real.argmax()]) if is_unstable else None
            return _Verdict(True, newton, decay_time, growing)
        # A state that has had the time to follow its slope, and has not, is held by a switch.
        is_held = self.t * magnitudes.min(initial=np.inf) > DECAYED
        return _Verdict(is_held, np.zeros_like(newton), 0.0, None)

    def _moves_later(self) -> Any:
        """Return which members a slow drift, or an input that starts later, moves after all."""
        rows = self.rows
        reach = rows.eps**LOOK_AHEAD_EXPONENT
        end = max(reach * self._time_scale, 2 * self.t)
        later = self.solve(self.state, (self.t, end), self.options | {"throw": False})
        allowed = rows.sizes(self.values) * LOOK_AHEAD_SLACK * (rows.rtol + reach * rows.eps)
        stays = np.abs(rows.values(later.y_final) - self.values) <= allowed
        return ~stays.all(axis=1) & ~self.failed

    def _finish(self, verdicts: list[_Verdict]) -> Solution:
        t_span, options = self._slope_step()
        matrices = np.array([verdict.newton for verdict in verdicts]) / (t_span[1] - t_span[0])
        for _ in range(NEWTON_STEPS):
            self.newton_step(matrices, t_span, options)
        self.warn_of_unstable(np.array([x.unstable_eigenvalue is not None for x in verdicts]))
        solution = self.result()
        times = np.maximum(self.t, [verdict.decay_time for verdict in verdicts])
        solution.t_final = self.rows.constant(times if self.rows.is_batch else times[0])
        return solution

    def _mass_matrix(self, mass: Any) -> Floats | None:
        """Return the option `mass` as a dense matrix. The first round checks it."""
        size = self.rows.size
        if mass is None:
            return None
        if isinstance(mass, dict):
            return np.diag(self.rows.per_component(mass, 1.0))
        if hasattr(mass, "toarray"):
            mass = mass.toarray()
        leaves = self.rows.adapter.conversions.flatten(mass)[0]
        entries = np.concatenate(list(map(self.rows.known, leaves)), axis=None, dtype=float)
        return entries.reshape(size, size) if entries.size == size**2 else np.diag(entries)


def _euler_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of a single Euler step. A failed member passes through it as NaN."""
    calling = {name: options[name] for name in CALLING_OPTIONS if name in options}
    return calling | {"method": "euler", "dt": ENDLESS_STEP, "throw": False}
