"""Models written as scripts for SciPy's `odeint` are, timed with its import and with ours."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate

from rkadjoint.scipy import odeint

from .timing import best_times, duration

ALLOWED_ERROR_RATIO = 2
DEFAULT_TOLERANCE = 1.49012e-8


class Script(NamedTuple):
    func: Callable
    y0: list
    t: np.ndarray
    args: tuple


SCRIPTS = {}


def script(y0, end, count, *args):
    def register(func):
        SCRIPTS[func.__name__] = Script(func, y0, np.linspace(0, end, count), args)

    return register


@script([999, 1, 0], 160, 160, 1000, 0.2, 0.1)
def sir(y, t, N, beta, gamma):
    S, J, _ = y
    return -beta * S * J / N, beta * S * J / N - gamma * J, gamma * J


@script([0.99, 0.01, 0, 0], 730, 731)
def seasonal_seir(y, t):
    S, E, J, R = y
    beta = 0.4 * (1 + 0.3 * math.cos(2 * math.pi * t / 365))
    return [R / 180 - beta * S * J, beta * S * J - E / 5, E / 5 - J / 7, J / 7 - R / 180]


@script([10, 5], 15, 1000, 1.0, 0.1, 1.5, 0.075)
def predators(X, t, a, b, c, d):
    return np.array([a * X[0] - b * X[0] * X[1], -c * X[1] + d * X[0] * X[1]])


@script([np.pi - 0.1, 0], 10, 101, 0.25, 5.0)
def pendulum(y, t, b, c):
    theta, omega = y
    return [omega, -b * omega - c * np.sin(theta)]


@script([1.0, 0, 0.5, 0], 10, 1001, 1.0, 1.0)
def double_pendulum(y, t, L, m):
    a, va, b, vb = y
    c, s, g = np.cos(a - b), np.sin(a - b), 9.81
    mass = L * (m + m * s**2)
    upper = m * g * np.sin(b) * c - m * s * L * (va**2 * c + vb**2) - 2 * m * g * np.sin(a)
    lower = 2 * m * (L * va**2 * s - g * np.sin(b) + g * np.sin(a) * c) + m * L * vb**2 * s * c
    return va, upper / mass, vb, lower / mass


@script([1, 1, 1], 10, 4000, 10, 28, 8 / 3)
def lorenz(state, t, sigma, rho, beta):
    x, y, z = state
    return sigma * (y - x), x * (rho - z) - y, x * y - beta * z


@script([2, 0], 30, 500, 3.0)
def van_der_pol(z, t, mu):
    return [z[1], mu * (1 - z[0] ** 2) * z[1] - z[0]]


@script([0, 0], 100, 2000, 0.2, 0.25, 1.2)
def duffing(u, t, delta, gamma, omega):
    x, v = u
    return [v, x - x**3 - delta * v + gamma * math.cos(omega * t)]


@script([1, 0, 0], 1e4, 200)
def robertson(y, t):
    r1, r2, r3 = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
    return [r3 - r1, r1 - r2 - r3, r2]


@script([10, 1, 0, 0], 50, 200, {"on": 10.0, "off": 1.0, "cat": 0.5})
def enzyme(c, t, k):
    binding = k["on"] * c[0] * c[1] - k["off"] * c[2]
    turnover = k["cat"] * c[2]
    return [-binding, turnover - binding, binding - turnover, turnover]


@script([0.05, 10, 0], 30, 100, 0.3, 1.0, 0.5)
def fermenter(y, t, mu_max, Ks, Yxs):
    X, S, _ = y
    mu = mu_max * S / (Ks + S)
    return [mu * X, -mu * X / Yxs, 0.2 * mu * X]


@script([0.87, 324.5], 10, 251, 295.0)
def reactor(x, t, coolant):
    Ca, T = x
    rate = 7.2e10 * np.exp(-8750 / T) * Ca
    xdot = np.zeros(2)
    xdot[0] = 1 - Ca - rate
    xdot[1] = 350 - T + 209.2 * rate + 2.09 * (coolant - T)
    return xdot


@script([-1, 1], 200, 1000, 0.5)
def fitzhugh_nagumo(x, t, current):
    v, w = x
    return [v - v**3 / 3 - w + current, 0.08 * (v + 0.7 - 0.8 * w)]


@script([-65, 0.05, 0.6, 0.32], 100, 5000)
def hodgkin_huxley(X, t):
    V, m, h, n = X
    stimulus = 10.0 if 10 < t < 80 else 0.0
    am, bm = 0.1 * (V + 40) / (1 - np.exp(-(V + 40) / 10)), 4 * np.exp(-(V + 65) / 18)
    ah, bh = 0.07 * np.exp(-(V + 65) / 20), 1 / (1 + np.exp(-(V + 35) / 10))
    an, bn = 0.01 * (V + 55) / (1 - np.exp(-(V + 55) / 10)), 0.125 * np.exp(-(V + 65) / 80)
    dV = stimulus - 120 * m**3 * h * (V - 50) - 36 * n**4 * (V + 77) - 0.3 * (V + 54.4)
    return dV, am * (1 - m) - bm * m, ah * (1 - h) - bh * h, an * (1 - n) - bn * n


@script([1, 0, 0, 0, 0, 0], 100, 1000, 200.0, 2.0, 5.0)
def repressilator(x, t, alpha, n, beta):
    dx = np.empty(6)
    for i in range(3):
        dx[i] = alpha / (1 + x[3 + (i - 1) % 3] ** n) + 0.2 - x[i]
        dx[3 + i] = beta * (x[i] - x[3 + i])
    return dx


@script([7000, 0, 0, 0, 7.0, 3.0], 20_000, 1000, 398_600.0)
def satellite(state, t, mu):
    r = state[:3]
    return np.concatenate([state[3:], -mu * r / np.linalg.norm(r) ** 3])


@script([0, 0, 30, 30], 5, 100, 0.01)
def projectile(u, t, drag):
    speed = np.hypot(u[2], u[3])
    return u[2], u[3], -drag * speed * u[2], -drag * speed * u[3] - 9.81


@script([0, 0], 0.05, 1000, 10.0, 0.01, 1e-5)
def circuit(x, t, R, L, C):
    source = 5 * np.sin(2 * np.pi * 60 * t)
    return [x[1], (source - R * x[1] - x[0] / C) / L]


@script([100, 0, 0], 48, 200, 1.2, 0.15, 0.4, 0.25)
def two_compartments(A, t, ka, ke, k12, k21):
    rates = np.array([[-ka, 0, 0], [ka, -ke - k12, k21], [0, k12, -k21]])
    return rates.dot(A)


@script([0, 0], 20, 100)
def tanks(h, t):
    inflow = np.interp(t, [0, 5, 10, 20], [0.5, 0.2, 0.6, 0.1])
    between, outflow = 0.13 * np.sqrt(max(h[0], 0)), 0.2 * np.sqrt(max(h[1], 0))
    return [(inflow - between) / 2, (between - outflow) / 2]


@script(list(np.linspace(0, 5, 10)), 40, 400, np.linspace(0.8, 1.2, 10), 0.5)
def kuramoto(theta, t, omega, K):
    return omega + K * np.sin(theta[None, :] - theta[:, None]).mean(axis=1)


@script([100.0] + [20.0] * 49, 600, 100, 1e-4, 0.01)
def rod(T, t, alpha, dx):
    dT = np.zeros_like(T)
    dT[1:-1] = alpha * (T[2:] - 2 * T[1:-1] + T[:-2]) / dx**2
    return dT


class Race(NamedTuple):
    """Warm times in seconds, and ours on the first call."""

    theirs: float
    ours: float
    first: float


def race(name):
    """Our tolerances are SciPy's defaults, or tighter until our error matches its error."""
    call = SCRIPTS[name]
    right = integrate.odeint(*call, rtol=1e-13, atol=1e-14, mxstep=10**6)

    def error(ys):
        return np.max(np.abs(ys - right).max(axis=0) / np.abs(right).max(axis=0))

    start = time.perf_counter()
    found = odeint(*call)
    first = time.perf_counter() - start
    tolerance = DEFAULT_TOLERANCE
    while error(found) > ALLOWED_ERROR_RATIO * error(integrate.odeint(*call)):
        tolerance /= 2
        assert tolerance > 1e-13, name
        found = odeint(*call, rtol=tolerance, atol=tolerance)
    calls = [lambda: integrate.odeint(*call), lambda: odeint(*call, rtol=tolerance, atol=tolerance)]
    (theirs, ours), _ = best_times(calls, rounds=2, seconds=0.05)
    return Race(theirs, ours, first)


def scipy_scripts():
    """Print the median, the best and the worst of the scripts."""
    races = {name: race(name) for name in SCRIPTS}
    ranked = sorted(races, key=lambda name: races[name].theirs / races[name].ours)
    print("\n| script | SciPy | rkadjoint | ratio | our first call | calls to break even |")
    print("|---|---|---|---|---|---|")
    picked = {"worst": ranked[0], "median": ranked[(len(ranked) - 1) // 2], "best": ranked[-1]}
    for label, name in picked.items():
        _print_row(f"{label}: `{name}`", races[name])


def _print_row(label, found):
    saved = found.theirs - found.ours
    even = f"{math.ceil(found.first / saved):,}" if saved > 0 else "never"
    times = f"{duration(found.theirs)} | {duration(found.ours)}"
    ratio = found.theirs / found.ours
    print(f"| {label} | {times} | {ratio:.2g} | {duration(found.first)} | {even} |")
