"""The 25 non-stiff problems of Hull, Enright, Fellen and Sedgwick (1972), against DOP853."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rkadjoint as rka
from frameworks import assert_close


def linear(matrix):
    return (lambda t, y, xp: xp.asarray(matrix) @ y), np.eye(len(matrix))[0]


def chain(rates):
    rates = np.array(rates, dtype=float)
    return linear(np.diag(rates, -1) - np.diag([*rates, 0]))


def diffusion(size):
    return linear(np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))


def spiral(t, y, xp):
    r = xp.sqrt(y[0] ** 2 + y[1] ** 2)
    return xp.stack([-y[1] - y[0] * y[2] / r, y[0] - y[1] * y[2] / r, y[0] / r])


def orbit(eccentricity):
    def rate(t, y, xp):
        return xp.concat([y[2:], -y[:2] / xp.sum(y[:2] ** 2) ** 1.5])

    return rate, [1 - eccentricity, 0, 0, np.sqrt((1 + eccentricity) / (1 - eccentricity))]


def oscillator(force, y0):
    return (lambda t, y, xp: xp.stack([y[1], force(t, y[0], y[1], xp)])), y0


MASSES = np.array(
    [
        0.000954786104043,
        0.000285583733151,
        0.0000437273164546,
        0.0000517759138449,
        0.00000277777777778,
    ]
)
POSITIONS = [
    [3.42947415189, 3.35386959711, 1.35494901715],
    [6.64145542550, 5.97156957878, 2.18231499728],
    [11.2630437207, 14.6952576794, 6.27960525067],
    [-30.1552268759, 1.65699966404, 1.43785752721],
    [-21.1238353380, 28.4465098142, 15.3882659679],
]
VELOCITIES = [
    [-0.557160570446, 0.505696783289, 0.230578543901],
    [-0.415570776342, 0.365682722812, 0.169143213293],
    [-0.325325669158, 0.189706021964, 0.0877265322780],
    [-0.0240476254170, -0.287659532608, -0.117219543175],
    [-0.176860753121, -0.216393453025, -0.0148647893090],
]


def outer_planets(t, y, xp):
    x, masses, same = xp.reshape(y[:15], (5, 3)), xp.asarray(MASSES)[:, None], xp.asarray(np.eye(5))
    from_sun, apart = x / xp.sum(x**2, axis=1)[:, None] ** 1.5, x[None] - x[:, None]
    cubes = (xp.sum(apart**2, axis=2) + same)[..., None] ** 1.5
    mutual = xp.sum(masses[None] * apart / cubes, axis=1)
    pull = mutual - 1.00000597682 * from_sun - xp.sum(masses * from_sun, axis=0)[None]
    return xp.concat([y[15:], 2.95912208286 * xp.reshape(pull, (-1,))])


PROBLEMS = {
    "A1": (lambda t, y, xp: -y, [1]),
    "A2": (lambda t, y, xp: -(y**3) / 2, [1]),
    "A3": (lambda t, y, xp: y * xp.cos(t), [1]),
    "A4": (lambda t, y, xp: y / 4 * (1 - y / 20), [1]),
    "A5": (lambda t, y, xp: (y - t) / (y + t), [4]),
    "B1": (lambda t, y, xp: xp.stack([2 * (y[0] - y[0] * y[1]), y[0] * y[1] - y[1]]), [1, 3]),
    "B2": (linear(np.array([[-1.0, 1, 0], [1, -2, 1], [0, 1, -1]]))[0], [2, 0, 1]),
    "B3": (lambda t, y, xp: xp.stack([-y[0], y[0] - y[1] ** 2, y[1] ** 2]), [1, 0, 0]),
    "B4": (spiral, [3, 0, 0]),
    "B5": (lambda t, y, xp: xp.stack([y[1] * y[2], -y[0] * y[2], -0.51 * y[0] * y[1]]), [0, 1, 1]),
    "C1": chain([1] * 9),
    "C2": chain(range(1, 10)),
    "C3": diffusion(10),
    "C4": diffusion(51),
    "C5": (outer_planets, np.ravel([POSITIONS, VELOCITIES])),
    **{f"D{i + 1}": orbit(0.1 + 0.2 * i) for i in range(5)},
    "E1": oscillator(
        lambda t, x, v, xp: -v / (t + 1) - (1 - 0.25 / (t + 1) ** 2) * x,
        [0.6713967071418030, 0.09540051444747446],
    ),
    "E2": oscillator(lambda t, x, v, xp: (1 - x * x) * v - x, [2, 0]),
    "E3": oscillator(lambda t, x, v, xp: x**3 / 6 - x + 2 * xp.sin(2.78535 * t), [0, 0]),
    "E4": oscillator(lambda t, x, v, xp: 0.032 - 0.4 * v * v, [30, 0]),
    "E5": oscillator(lambda t, x, v, xp: xp.sqrt(1 + v * v) / (25 - t), [0, 0]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_solution_and_a_derivative(backend, name):
    """The derivative along one direction of y0 is checked by complex step through SciPy."""
    rate, y0 = PROBLEMS[name][0], np.array(PROBLEMS[name][1], dtype=float)
    direction = np.cos(np.arange(len(y0)))
    tight = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-18, "max_step": 0.25}
    right = solve_ivp(rate, (0, 20), y0 + 1e-20j * direction, args=(np,), **tight).y[:, -1]
    options = {
        "method": "dopri5" if backend.name == "jax" else "dop853",
        "rtol": 1e-10 if backend.is_eager else 1e-12,
        "atol": 1e-18,
    }
    result = rka.sensitivities(
        lambda t, y: rate(t, y, rka.namespace(y)), (0, 20), backend.array(y0), **options
    )
    assert_close(result.value, right.real, 1e-7)
    assert_close(result.d_y0 @ backend.array(direction), right.imag / 1e-20, 1e-6)
