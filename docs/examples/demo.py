"""Fit the lynx and hare counts, then find a whole sensitivity matrix. Needs only SciPy besides."""

import time

import numpy as np
from scipy.optimize import minimize

from rkadjoint import problems


def fit():
    problem = problems.lynx_hare()

    def loss_and_gradient(logarithms):
        # Logarithms keep all six unknowns positive, and of like size.
        unknowns = np.exp(logarithms)
        result = problem.sensitivities(params=unknowns[:4], y0=unknowns[4:], throw=False)
        if not result.solution.success:
            return np.inf, np.zeros(6)
        return float(result.value), unknowns * np.concatenate([result.d_params, result.d_y0])

    start = np.log(np.concatenate([problem.params, problem.y0]))
    best = minimize(loss_and_gradient, start, jac=True, method="BFGS", options={"gtol": 1e-4})
    print(f"Lynx and hare: loss {best.fun:.7f} after {best.nfev} gradients")
    for name, value in zip(("a", "b", "c", "d", "H0", "L0"), np.exp(best.x), strict=True):
        print(f"  {name:2} = {value:.6g}")
    return best.fun, np.exp(best.x)


def matrix(species):
    problem, seconds = problems.glv(species), []
    for _ in range(3):
        start = time.perf_counter()
        found = problem.sensitivities().d_params
        seconds.append(time.perf_counter() - start)
    pairs = list(zip(found, problem.reference().d_params, strict=True))
    error = max(np.abs(a - b).max() for a, b in pairs) / max(np.abs(b).max() for _, b in pairs)
    print(f"GLV, {species} species: the {species} x {species + species**2} sensitivity matrix")
    print(f"  in {1000 * min(seconds):.0f} ms, with a relative error of {error:.1e}")
    return error


if __name__ == "__main__":
    loss, _ = fit()
    if abs(loss - 2.01866116) > 1e-6:
        raise SystemExit("The fit did not reach the known minimum.")
    if matrix(100) > 1e-6:
        raise SystemExit("The matrix does not match its reference.")
