"""Fit the lynx and hare counts, then find a whole sensitivity matrix."""

import time

import numpy as np

import rkadjoint as rka
from rkadjoint import problems

# Pelts in thousands, 1900 to 1920, from the records of the Hudson's Bay Company.
HARE = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 "
HARE += "16.2 24.7"
LYNX = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6"
PELTS = np.array([HARE.split(), LYNX.split()], dtype=float).T


def populations(t, y, p):
    hare, lynx = y
    return [hare * (p["a"] - p["b"] * lynx), lynx * (p["d"] * hare - p["c"])]


def fit():
    """Fit the logarithms of the counts, and return their sum of squares and the estimates."""
    counts = rka.Experiment(
        np.arange(21),
        np.log(PELTS),
        y0=lambda p: [p["H0"], p["L0"]],
        observe=lambda t, y: np.log(y),
    )
    guesses = {"a": 0.5, "b": 0.03, "c": 0.8, "d": 0.03, "H0": 30, "L0": 4}
    result = rka.fit(populations, counts, guesses)
    print(f"The hares and lynxes of Hudson's Bay, 1900 to 1920\n{result}\n")
    return np.sum((result.predict().value - np.log(PELTS)) ** 2), list(result.params.values())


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
