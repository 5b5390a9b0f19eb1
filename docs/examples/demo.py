"""Fit the lynx and hare counts, then find a whole sensitivity matrix. Needs only SciPy besides."""

import time

import numpy as np
from scipy.optimize import minimize

import rkadjoint as rka
from rkadjoint import problems

# Pelts in thousands, 1900 to 1920, from the records of the Hudson's Bay Company.
HARE = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 "
HARE += "16.2 24.7"
LYNX = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"
PELTS = np.array([HARE.split(), LYNX.split()], dtype=float).T


def populations(t, y, a, b, c, d):
    """As for SciPy's solve_ivp."""
    hare, lynx = y
    dy = np.zeros(2)
    dy[0] = hare * (a - b * lynx)
    dy[1] = lynx * (d * hare - c)
    return dy


def misfit(ts, ys, *rates):
    return np.sum((np.log(ys) - np.log(PELTS)) ** 2)


def fit():
    options = {"t_eval": np.arange(21), "rtol": 1e-8, "atol": 1e-8, "engine": "native"}

    def loss_and_gradient(logarithms):
        # Logarithms keep all six unknowns positive, and of like size.
        unknowns = np.exp(logarithms)
        rates, y0, cost = unknowns[:4], unknowns[4:], rka.Cost(observed=misfit)
        result = rka.sensitivities(
            populations, (0, 20), y0, args=rates, cost=cost, throw=False, **options
        )
        if not result.solution.success:
            return np.inf, np.zeros(6)
        return float(result.value), unknowns * np.array([*result.d_params, *result.d_y0])

    start = np.log([0.5, 0.03, 0.8, 0.03, 30, 4])
    best = minimize(loss_and_gradient, start, jac=True, method="BFGS", options={"gtol": 1e-4})
    print(f"Lynx and hare, on the native engine: loss {best.fun:.7f} after {best.nfev} gradients")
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
