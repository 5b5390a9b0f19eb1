"""One local search from one start, by SciPy's optimisers."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

import rkadjoint
from rkadjoint._fit.numbers import Flags, Floats
from rkadjoint._fit.objective import Objective, Score

MOST_GAUSS_NEWTON_LANES = 128
"""With more free numbers in one solve, the adjoint's gradients cost so much less than Jacobians
that they make up for needing more steps."""
MOST_JACOBIANS = 1000
MOST_GRADIENTS = 20_000
CONVERGED = 1e-10
"""The gain that a further step may still promise. It is that of 1e-5 standard errors."""
LOST_IN_NOISE = 1e-6
"""A promised gain so small that the solver's error explains a step that does not bring it."""
TURN = 20
"""Gauss-Newton crawls if so many trials gain less than `CRAWLING`. Quasi-Newton steps then get
twice as many, since they need some to learn the curvature."""
CRAWLING = 1.0
IDLE_STEPS = 10
"""After so many steps in a row with a gain that small, the search is on a plateau."""
SHORTEST_STEP = 1e-11
COLLINEAR = 1e-8
"""The relative singular value below which a direction promises nothing."""
ABSURD = 1e6
"""A value this many times worse than the first counts as a failure in a line search, which would
otherwise shrink its step to nothing."""
REMEMBERED_STEPS = 30
INTERRUPTED = "interrupted"


class Start(NamedTuple):
    """The outcome of one start.

    Attributes:
        value: The negative log-likelihood plus the priors at `x`, or infinity if the start failed.
        success: Whether it converged.
        message: How it ended.
        evaluations: How many points it tried.
        x: The best of them, as a vector like `Likelihood.nominal`.
        guess: The first of them.
    """

    value: float
    success: bool
    message: str
    evaluations: int
    x: Floats
    guess: Floats


class _Finished(Exception):
    """Ends SciPy's optimiser from within a function that it calls."""


class _TurnIsOver(Exception):
    """Ends one optimiser in the same way, so that the other can go on."""


def descend(
    objective: Objective, report: Callable[[float], None], guess: Floats, held: int | None = None
) -> Start:
    """Minimise the objective from a guess, perhaps with one position of `x` held there.

    `report(value)` is called at each trial point. A `KeyboardInterrupt` keeps the best so far.
    """
    descent = _Descent(objective, report, guess, held)
    try:
        message = descent.run()
    except KeyboardInterrupt:
        message = INTERRUPTED
    success = message == "converged"
    return Start(descent.best_value, success, message, descent.evaluations, descent.best_x, guess)


def distances_downhill(x: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return how far each entry is from the bound towards which the objective falls."""
    return np.where(gradient > 0, x - lower, upper - x)


class _Descent:
    """The search in coordinates `u`, which start at 1 and are measured in the parameters' units."""

    def __init__(
        self, objective: Objective, report: Callable[[float], None], guess: Floats, held: int | None
    ) -> None:
        space = objective.space
        self._objective = objective
        self._report = report
        self._guess = guess
        self._moves: Flags = np.arange(len(guess)) != held
        self._units = space.units[self._moves]
        self._lower = self._u(space.lower)
        self._upper = self._u(space.upper)
        self.best_value = np.inf
        self.best_x = guess
        self.evaluations = 0
        self._last_failed = False
        self._promised = np.inf
        self._idle_steps = 0

    def _u(self, x: Floats) -> Floats:
        return 1 + (x - self._guess)[self._moves] / self._units

    def _x(self, u: Floats) -> Floats:
        x = self._guess.copy()
        x[self._moves] += (u - 1) * self._units
        return np.clip(x, self._objective.space.lower, self._objective.space.upper)

    def run(self) -> str:
        """Search, and return how that ended."""
        objective = self._objective
        try:
            if not self._moves.any():
                self._gradient_at(np.zeros(0))
                is_finished = True
            elif uses_gauss_newton(objective):
                is_finished = self._by_turns() or self._by_gradients()
            else:
                is_finished = self._by_gradients()
        except _Finished:
            is_finished = True
        if not np.isfinite(self.best_value):
            return f"failed at its guess. {objective.why_not_finite(self._guess)}"
        if self._last_failed:
            return "stopped at the edge of the region where the model can be solved"
        return "converged" if is_finished else f"not converged after {self.evaluations} trials"

    def _attempt(self, evaluate: Callable[[Floats], Any], x: Floats) -> Any:
        """Return `evaluate(x)`, or None where the model fails."""
        self._report(self.best_value)
        self.evaluations += 1
        try:
            return evaluate(x)
        except (rkadjoint.SolverError, ArithmeticError):
            return None
        except ValueError as error:
            if "math domain error" in str(error) or "expected a" in str(error):
                return None
            raise

    def _note(self, x: Floats, value: float, derivatives: Any) -> bool:
        """Keep a point if it is the best, and return whether it is usable at all."""
        self._last_failed = not (np.isfinite(value) and np.isfinite(derivatives).all())
        if self._last_failed and not np.isfinite(self.best_value):
            raise _Finished
        if not self._last_failed and value < self.best_value:
            self.best_value = value
            self.best_x = x
        return not self._last_failed

    def _by_turns(self) -> bool:
        """Take Gauss-Newton steps, and quasi-Newton ones in between wherever those crawl.

        They crawl where the curvature that they leave out is what matters, as beside a rate that
        is too small or too large to have much effect.
        """
        while self.evaluations < MOST_JACOBIANS:
            before = self.best_value
            with suppress(_TurnIsOver):
                return self._by_gauss_newton()
            self._run_quasi_newton(2 * TURN)
            if before - self.best_value < LOST_IN_NOISE:
                return True
        return False

    def _by_gauss_newton(self) -> bool:
        from scipy.optimize import least_squares

        self._promised = np.inf
        self._idle_steps = 0
        recent: deque[float] = deque(maxlen=TURN)
        rows = 0
        matrix = np.zeros(0)

        def residuals(u: Floats) -> Floats:
            nonlocal rows, matrix
            x = self._x(u)
            before = self.best_value
            recent.append(before)
            if len(recent) == TURN and recent[0] - before < CRAWLING:
                raise _TurnIsOver
            score: Score | None = self._attempt(self._objective.score, x)
            if score is None:
                self._note(x, np.inf, 0.0)
            if score is None or not self._note(x, score.value, score.matrix):
                return np.full(rows, np.nan)
            scaled = score.matrix[:, self._moves] * self._units
            self._stop_if_converged(u, scaled, score.residuals, before - score.value)
            matrix = np.vstack([scaled, np.zeros((2, len(u)))])
            rows = len(matrix)
            return np.concatenate([score.residuals, _encoded(score.value)])

        found = least_squares(
            residuals,
            np.clip(self._u(self.best_x), self._lower, self._upper),
            lambda u: matrix,
            bounds=(self._lower, self._upper),
            loss=_decoded_loss,
            x_scale=1.0,
            ftol=None,
            xtol=SHORTEST_STEP,
            gtol=None,
            max_nfev=MOST_JACOBIANS - self.evaluations,
        )
        return bool(found.success)

    def _stop_if_converged(self, u: Floats, matrix: Floats, residuals: Floats, gain: float) -> None:
        """Judge by the gain that is left, which means the same whatever the units of the data."""
        if gain <= 0:
            if self._promised < LOST_IN_NOISE:
                raise _Finished
            return
        gradient = residuals @ matrix
        squares = np.einsum("ij,ij->j", matrix, matrix)
        distances = distances_downhill(u, gradient, self._lower, self._upper)
        is_blocked = distances * squares < np.abs(gradient)
        is_open = ~is_blocked & (squares > 0)
        columns = matrix[:, is_open] / np.sqrt(squares[is_open])
        removable = columns @ np.linalg.lstsq(columns, residuals, rcond=COLLINEAR)[0]
        self._promised = removable @ removable / 2 + np.abs(gradient * distances)[is_blocked].sum()
        self._idle_steps = self._idle_steps + 1 if gain < LOST_IN_NOISE else 0
        if self._promised < CONVERGED or self._idle_steps >= IDLE_STEPS:
            raise _Finished

    def _gradient_at(self, u: Floats) -> tuple[float, Floats] | None:
        x = self._x(u)
        value, gradient = self._attempt(self._objective.value_and_grad, x) or (np.inf, x)
        if not self._note(x, value, gradient):
            return None
        return value, gradient[self._moves] * self._units

    def _by_gradients(self) -> bool:
        """Run L-BFGS-B until a fresh start from its end gains nothing."""
        while self.evaluations < MOST_GRADIENTS:
            before = self.best_value
            self._run_quasi_newton(MOST_GRADIENTS - self.evaluations)
            if before - self.best_value < LOST_IN_NOISE:
                return True
        return False

    def _run_quasi_newton(self, most_trials: int) -> None:
        from scipy.optimize import Bounds, minimize

        u0 = self._u(self.best_x)
        first = self._gradient_at(u0)
        if first is None:
            return
        first_value = first[0]
        # The first step then has the length 1.
        scale = float(np.linalg.norm(first[1])) or 1.0

        def value_and_grad(u: Floats) -> tuple[float, Floats]:
            found = first if np.array_equal(u, u0) else self._gradient_at(u)
            if found is None or found[0] - first_value > ABSURD * scale:
                # A wall of modest height makes the line search come back part of the way.
                return 1 + (first_value - self.best_value) / scale, np.zeros(len(u))
            return (found[0] - first_value) / scale, found[1] / scale

        options = {
            "maxcor": REMEMBERED_STEPS,
            "ftol": CONVERGED / max(scale, 1.0),
            "gtol": 0.0,
            "maxfun": most_trials,
            "maxiter": MOST_GRADIENTS,
        }
        bounds = Bounds(self._lower, self._upper)
        minimize(value_and_grad, u0, jac=True, method="L-BFGS-B", bounds=bounds, options=options)


def uses_gauss_newton(objective: Objective) -> bool:
    """Return whether a search takes Gauss-Newton steps, and not quasi-Newton ones."""
    return objective.is_least_squares and objective.predictor.lanes() <= MOST_GAUSS_NEWTON_LANES


# With fitted noise or priors the objective is no sum of squares, though its steps are found from
# one. So its value travels in two further residuals, from which the loss reads it back.


def _encoded(value: float) -> Floats:
    """Return the square roots of the positive and the negative part of a value."""
    return np.sqrt([max(value, 0.0), max(-value, 0.0)])


def _decoded_loss(squares: Floats) -> Floats:
    """Return a loss, with its two derivatives, that weights rows alike and sums to the value."""
    loss = np.zeros((3, len(squares)))
    loss[0, -1] = 2 * (squares[-2] - squares[-1])
    loss[1] = 1.0
    return loss
