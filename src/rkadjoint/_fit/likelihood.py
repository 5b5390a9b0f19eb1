"""`Likelihood` and `fit`."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

import rkadjoint
from rkadjoint._fit.descent import INTERRUPTED, descend, uses_gauss_newton
from rkadjoint._fit.experiment import Experiment
from rkadjoint._fit.numbers import Floats, read_numbers
from rkadjoint._fit.objective import Objective, laid_out_like_data
from rkadjoint._fit.predictor import Predictor
from rkadjoint._fit.result import Fit
from rkadjoint._fit.workers import Work, quiet


class Likelihood:
    """The likelihood of some experiments, as a function of the vector `x` of free parameters.

    Use it with an optimiser or a sampler of your own. `x` holds each parameter on its scale. No
    method enforces the bounds. Where the model cannot be solved, values are infinite, and arrays
    are NaN. The functions are recorded once, so what they close over is then frozen.

    Args:
        f: The model `f(t, y, p)`, written for NumPy. `p` is a dict of the parameters and of the
            experiment's constants.
        experiments: An `Experiment`, or a list of them.
        params: A dict with a number, an array or a `Parameter` for each name.
        **options: Those of `solve`. By default `rtol` is 1e-8, `atol` is 1e-10, and the method
            changes to the stiff one where that is needed.

    Attributes:
        names: One for each entry of `x`, such as `k`, `amounts[2]` or `k[subject=3]`.
        nominal: The guess for `x`.
        bounds: The lower and upper bound of each entry, of shape `(len(x), 2)`.
        experiments: The experiments, as a list.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        experiments: Experiment | Iterable[Experiment],
        params: Mapping[Any, Any],
        **options: Any,
    ) -> None:
        self._objective = Objective(f, experiments, params, options)
        space = self._objective.space
        self.names = list(space.names)
        self.nominal = space.nominal.copy()
        self.bounds = np.column_stack([space.lower, space.upper])
        self.experiments = list(self._objective.experiments)
        self._with_gaps: Predictor | None = None

    def nll(self, x: Any) -> float:
        """Return the negative log-likelihood, without the priors.

        A sigma that is left to be estimated takes the value that is most likely at `x`.
        """
        return self._unless_failing(lambda x: self._objective.misfit(x).nll, x, np.inf)

    def value(self, x: Any) -> float:
        """Return the negative log-likelihood plus the priors, which is what `fit` minimises."""
        priors = self._unless_failing(self._objective.space.prior_value, x, np.inf)
        return self.nll(x) + priors if np.isfinite(priors) else np.inf

    def value_and_grad(self, x: Any) -> tuple[float, Floats]:
        """Return `value(x)` and its gradient, which for many parameters comes from the adjoint."""
        failed = np.inf, np.full(len(self.names), np.nan)
        return self._unless_failing(self._objective.value_and_grad, x, failed)

    def residuals(self, x: Any) -> Floats:
        """Return prediction less measurement, divided by `sigma` where an experiment gives one.

        They come in the order of the experiments and of their data, without the gaps.
        """
        objective = self._objective

        def residuals(x: Floats) -> Floats:
            misfit = objective.misfit(x)
            return misfit.residuals * np.where(objective.noise.is_estimated, misfit.sigmas, 1.0)

        return self._unless_failing(residuals, x, np.full(objective.predictor.size, np.nan))

    def jacobian(self, x: Any) -> Floats:
        """Return the derivative of `residuals(x)`, of shape `(measurements, len(x))`."""
        noise = self._objective.noise

        def jacobian(x: Floats) -> Floats:
            predictions, slopes = self._objective.predictor.jacobian(x)
            misfit = noise.misfit(predictions, x, with_slopes=True)
            matrix = slopes / np.where(noise.is_estimated, 1.0, misfit.sigmas)[:, None]
            for rows, of_log_sigma in noise.log_sigma_slopes(misfit, slopes):
                matrix[rows] -= misfit.residuals[rows, None] * of_log_sigma
            return matrix

        shape = len(noise.data), len(self.names)
        return self._unless_failing(jacobian, x, np.broadcast_to(np.nan, shape))

    def predictions(self, x: Any) -> list[Any]:
        """Return what the model predicts for each experiment, laid out like its data.

        Raises:
            SolverError: The model cannot be solved at `x`.
        """
        courses = self._objective.courses
        if self._with_gaps is None:
            self._with_gaps = self._objective.predictor_at(courses, [x.times for x in courses])
        with np.errstate(all="ignore"):
            rows = self._with_gaps.vjp(self._read(x))[0]
        pairs = zip(courses, self._with_gaps.spans, strict=True)
        return [laid_out_like_data(course, rows[span]) for course, span in pairs]

    def fit(
        self,
        *,
        starts: int | Any = 1,
        seed: Any = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Find the parameters that minimise `value`. The arguments are those of `rkadjoint.fit`."""
        objective = self._objective
        guesses = self._guesses(starts, seed)
        if len(guesses) > 1 or executor is not None:
            # This compiles once for all threads, and settles on the method for all workers.
            evaluate = objective.score if uses_gauss_newton(objective) else objective.value_and_grad
            with quiet(), suppress(rkadjoint.SolverError, ArithmeticError):
                evaluate(objective.space.nominal)
        work = Work(descend, objective, [(guess,) for guess in guesses])
        work.run(executor, "fit", progress)
        outcomes = [start for start in work.results if start is not None]
        interrupted = work.was_interrupted or any(x.message == INTERRUPTED for x in outcomes)
        if any(np.isfinite(start.value) for start in outcomes):
            with np.errstate(all="ignore"):
                return Fit(objective, outcomes, interrupted)
        if interrupted:
            raise KeyboardInterrupt
        which = "The fit" if len(guesses) == 1 else f"All {len(guesses)} starts failed. The first"
        raise rkadjoint.SolverError(
            f"{which} {outcomes[0].message} Try other guesses, or more starts.",
            rkadjoint.Status.NON_FINITE,
            objective.courses[0].experiment.t0,
        )

    def _guesses(self, starts: Any, seed: Any) -> list[Floats]:
        space = self._objective.space
        if np.ndim(starts) == 2:
            guesses = [self._read(row) for row in starts]
            for name, column, low, high in zip(
                self.names, np.transpose(guesses), space.lower, space.upper, strict=True
            ):
                if not ((low <= column) & (column <= high)).all():
                    raise ValueError(f"starts has a value of {name} outside its bounds.")
            return guesses
        if isinstance(starts, bool) or not isinstance(starts, Integral) or int(starts) < 1:
            raise ValueError(
                f"starts is {starts!r}. Give a positive whole number, or a row like x for each."
            )
        generator = np.random.default_rng(seed)
        return [space.nominal.copy(), *(space.draw(generator) for _ in range(int(starts) - 1))]

    def _read(self, x: Any) -> Floats:
        vector = read_numbers("x", x)
        if vector.shape != (len(self.names),):
            raise ValueError(
                f"x has the shape {vector.shape}. Give a number for each of {self.names}."
            )
        return vector

    def _unless_failing(self, evaluate: Callable[[Floats], Any], x: Any, failed: Any) -> Any:
        vector = self._read(x)
        try:
            with np.errstate(all="ignore"):
                return evaluate(vector)
        except (rkadjoint.SolverError, ArithmeticError):
            return failed

    def __repr__(self) -> str:
        return (
            f"<Likelihood of {self._objective.predictor.size} measurements in "
            f"{len(self.experiments)} experiments, with {len(self.names)} free parameters>"
        )


def fit(
    f: Callable[..., Any],
    experiments: Experiment | Iterable[Experiment],
    params: Mapping[Any, Any],
    *,
    starts: int | Any = 1,
    seed: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit a model's parameters to the data of some experiments, by maximum likelihood.

    It takes Gauss-Newton steps where the noise is normal. With a `likelihood` of your own, or over
    128 parameters in one solve, it takes quasi-Newton steps. A solve that fails is a rejected step.
    Ctrl-C ends the search and returns the best fit so far.

    Args:
        f: The model `f(t, y, p)`, written for NumPy. `p` is a dict of the parameters and of the
            experiment's constants.
        experiments: An `Experiment`, or a list of them.
        params: A dict with a guess or a `Parameter` for each name.
        starts: How many local searches to run. The first starts at the guess. The others are drawn
            uniformly on each parameter's scale within its bounds, or around the guess where it
            lacks one. It may also be an array with a row like `Likelihood.nominal` for each start.
        seed: For the draws. The same seed gives the same result on any executor.
        executor: A `concurrent.futures` executor on which to run the starts, in place of threads.
        progress: Whether to show a progress bar. By default one appears after two seconds.
        **options: Those of `solve`, with the defaults of `Likelihood`.

    Raises:
        SolverError: The model could not be solved at any start.
    """
    likelihood = Likelihood(f, experiments, params, **options)
    return likelihood.fit(starts=starts, seed=seed, executor=executor, progress=progress)
