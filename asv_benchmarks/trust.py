"""How often the default check of derivatives misses a bad one, or doubts a good one.

Run it as `python -m asv_benchmarks.trust`. Each problem is differentiated by its parameters at
seven tolerances, on the native engine. The reference is another method in the other mode, at a
tolerance of 1e-13. An error is the largest difference from that, over its largest entry.
"""

import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import rkadjoint as rka
from rkadjoint._trust import suspicion

TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
BAD = 0.1
GOOD = 0.01
"""The errors above which there must be a warning, and below which there must be none."""


class Case(NamedTuple):
    """A problem whose final state is differentiated by `params`."""

    f: Callable[..., Any]
    t1: float
    y0: list[float]
    params: list[float]
    method: str = "dopri5"


def van_der_pol(t, y, p):
    return [y[1], p[0] * (1 - y[0] ** 2) * y[1] - y[0]]


def brusselator(t, y, p):
    return [p[0] + y[0] ** 2 * y[1] - (p[1] + 1) * y[0], p[1] * y[0] - y[0] ** 2 * y[1]]


def fitzhugh_nagumo(t, y, p):
    return [y[0] - y[0] ** 3 / 3 - y[1] + p[0], p[1] * (y[0] + 0.7 - 0.8 * y[1])]


def kepler(t, y, p):
    pull = -p[0] / (y[0] ** 2 + y[1] ** 2) ** 1.5
    return [y[2], y[3], pull * y[0], pull * y[1]]


def three_bodies(t, y, p):
    near = (1 - p[0]) / ((y[0] + p[0]) ** 2 + y[1] ** 2) ** 1.5
    far = p[0] / ((y[0] - 1 + p[0]) ** 2 + y[1] ** 2) ** 1.5
    along = y[0] + 2 * y[3] - near * (y[0] + p[0]) - far * (y[0] - 1 + p[0])
    return [y[2], y[3], along, y[1] - 2 * y[2] - (near + far) * y[1]]


def pendulum(t, y, p):
    return [y[1], p[0] * np.cos(2 * t / 3) - p[1] * y[1] - np.sin(y[0])]


def duffing(t, y, p):
    return [y[1], p[0] * np.cos(1.2 * t) - p[1] * y[1] + y[0] - y[0] ** 3]


def lorenz(t, y, p):
    return [10 * (y[1] - y[0]), y[0] * (p[0] - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]


def roessler(t, y, p):
    return [-y[1] - y[2], y[0] + 0.2 * y[1], 0.2 + y[2] * (y[0] - p[0])]


def predator_prey(t, y, p):
    return [p[0] * y[0] - p[1] * y[0] * y[1], p[3] * y[0] * y[1] - p[2] * y[1]]


def epidemic(t, y, p):
    return [-p[0] * y[0] * y[1], p[0] * y[0] * y[1] - p[1] * y[1]]


def spring(t, y, p):
    return [y[1], -p[0] * y[0] - p[1] * y[1]]


def absorption(t, y, p):
    return [-p[0] * y[0], p[0] * y[0] - p[1] * y[1] / (p[2] + y[1])]


def logistic(t, y, p):
    return [p[0] * y[0] * (1 - y[0] / p[1])]


def rigid_body(t, y, p):
    return [y[1] * y[2], -y[0] * y[2], -p[0] * y[0] * y[1]]


def repressilator(t, y, p):
    return [p[0] / (1 + y[k - 1] ** 4) - p[1] * y[k] for k in range(3)]


def robertson(t, y, p):
    slow = p[0] * y[0] - p[1] * y[1] * y[2]
    fast = p[2] * y[1] ** 2
    return [-slow, slow - fast, fast]


def orbit(eccentricity: float, turns: float) -> Case:
    speed = ((1 + eccentricity) / (1 - eccentricity)) ** 0.5
    return Case(kepler, 2 * np.pi * turns, [1 - eccentricity, 0.0, 0.0, speed], [1.0])


CASES = {
    "Van der Pol, 1": Case(van_der_pol, 20, [2.0, 0.0], [1.0]),
    "Van der Pol, 5": Case(van_der_pol, 40, [2.0, 0.0], [5.0]),
    "Van der Pol, 10": Case(van_der_pol, 55, [2.0, 0.0], [10.0]),
    "Van der Pol, 20": Case(van_der_pol, 100, [2.0, 0.0], [20.0]),
    "Van der Pol, 50": Case(van_der_pol, 100, [2.0, 0.0], [50.0]),
    "Van der Pol, 100, stiff method": Case(van_der_pol, 200, [2.0, 0.0], [100.0], "rodas5p"),
    "Brusselator": Case(brusselator, 20, [1.5, 3.0], [1.0, 3.0]),
    "Brusselator, relaxing": Case(brusselator, 60, [1.5, 3.0], [1.0, 8.0]),
    "FitzHugh-Nagumo": Case(fitzhugh_nagumo, 200, [-1.0, 1.0], [0.5, 0.08]),
    "FitzHugh-Nagumo, slow": Case(fitzhugh_nagumo, 600, [-1.0, 1.0], [0.5, 0.01]),
    "orbit, e = 0.1": orbit(0.1, 3.3),
    "orbit, e = 0.6": orbit(0.6, 10.3),
    "orbit, e = 0.9": orbit(0.9, 5.3),
    "orbit, e = 0.9, to the pericentre": orbit(0.9, 3),
    "orbit, e = 0.99": orbit(0.99, 2.4),
    "Arenstorf orbit": Case(three_bodies, 17.065, [0.994, 0.0, 0.0, -2.00158510638], [0.012277471]),
    "pendulum, weakly forced": Case(pendulum, 60, [0.2, 0.0], [0.5, 0.5]),
    "pendulum, chaotic": Case(pendulum, 100, [0.2, 0.0], [1.2, 0.5]),
    "pendulum, near the top": Case(pendulum, 40, [3.1, 0.0], [0.001, 0.001]),
    "Duffing, periodic": Case(duffing, 60, [1.0, 0.0], [0.2, 0.3]),
    "Duffing, chaotic": Case(duffing, 100, [1.0, 0.0], [0.5, 0.3]),
    "Lorenz, short": Case(lorenz, 5, [1.0, 1.0, 1.0], [28.0]),
    "Lorenz": Case(lorenz, 25, [1.0, 1.0, 1.0], [28.0]),
    "Lorenz, long": Case(lorenz, 50, [1.0, 1.0, 1.0], [28.0]),
    "Roessler": Case(roessler, 150, [1.0, 1.0, 0.0], [5.7]),
    "predator and prey": Case(predator_prey, 10, [1.0, 1.0], [1.5, 1.0, 3.0, 1.0]),
    "predator and prey, long": Case(predator_prey, 100, [10.0, 1.0], [1.5, 1.0, 3.0, 1.0]),
    "epidemic": Case(epidemic, 100, [0.999, 0.001], [0.4, 0.1]),
    "spring": Case(spring, 100, [1.0, 0.0], [4.0, 0.02]),
    "absorption": Case(absorption, 12, [10.0, 0.0], [1.0, 1.0, 2.0]),
    "logistic growth": Case(logistic, 10, [0.01], [1.0, 2.0]),
    "rigid body": Case(rigid_body, 50, [0.0, 1.0, 1.0], [0.51]),
    "repressilator": Case(repressilator, 60, [1.0, 2.0, 3.0], [10.0, 1.0]),
    "Robertson": Case(robertson, 1e3, [1.0, 0.0, 0.0], [0.04, 1e4, 3e7], "rodas5p"),
}


def differentiate(case: Case, rtol: float, **options: Any) -> rka.Sensitivities:
    """The derivatives of a case, with `atol` a thousand times smaller than `rtol`."""
    options = {"method": case.method, "mode": "adjoint", "atol": rtol / 1000, **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rka.AccuracyWarning)
        return rka.sensitivities(
            case.f,
            (0, case.t1),
            np.array(case.y0),
            np.array(case.params),
            wrt="params",
            engine="native",
            rtol=rtol,
            throw=False,
            **options,
        )


def reference(case: Case) -> np.ndarray:
    options = {"mode": "tangent", "error_control": "state", "max_steps": 4 * 10**6}
    return differentiate(case, 1e-13, method="dop853", **options).d_params


def survey() -> None:
    """Print each error, marked `!` if it was doubted and `?` if a repeat cleared it."""
    counts: Counter[str] = Counter()
    print(f"{'rtol':34}" + "".join(f"{rtol:9.0e} " for rtol in TOLERANCES))
    for name, case in CASES.items():
        right = reference(case)
        row = f"{name:34}"
        for rtol in TOLERANCES:
            suspicion.CLEARED.clear()
            found = differentiate(case, rtol)
            if not found.solution.success:
                counts["failed"] += 1
                row += f"{'failed':>9} "
                continue
            error = np.abs(found.d_params - right).max() / np.abs(right).max()
            kind = "bad" if not error <= BAD else "good" if error < GOOD else "between"
            counts[kind] += 1
            counts[f"{kind} and doubted"] += found.doubtful
            counts[f"{kind} and cleared"] += bool(suspicion.CLEARED)
            row += f"{error:9.1e}" + ("!" if found.doubtful else "?" if suspicion.CLEARED else " ")
        print(row)
    print(f"Missed: {counts['bad'] - counts['bad and doubted']} of {counts['bad']} over 10% off.")
    print(f"False alarms: {counts['good and doubted']} of {counts['good']} within 1%.")
    print(f"Cleared by a repeat: {counts['good and cleared']} of those {counts['good']}.")
    print(f"Doubted: {counts['between and doubted']} of {counts['between']} in between.")
    print(f"Failed to solve: {counts['failed']}.")


if __name__ == "__main__":
    survey()
