"""Models that are written entry by entry, and are rolled up into loops."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint_native import policy
from rkadjoint_native._llvm.assembly import Assembly

pytestmark = pytest.mark.usefixtures("native")


def reactions(t, y, k):
    """Mass action among random species, of which the first takes part in a third of all."""
    picks = np.random.default_rng(0).integers(len(y), size=(2 * len(y), 3))
    picks[::3, 0] = 0
    dy = [0.0] * len(y)
    for j, (a, b, c) in enumerate(picks.tolist()):
        rate = k[j % len(k)] * y[a] * y[b] - k[(j + 1) % len(k)] * y[c] / (1 + y[a])
        dy[a] -= rate
        dy[b] = -rate + dy[b]
        dy[c] = rate + dy[c]
    return np.array(dy) / len(y)


def cells(t, y, p):
    """Two fields that take turns in the state, on a ring."""
    size = len(y)
    dy = np.zeros_like(y)
    for i in range(0, size, 2):
        u, v = y[i], y[i + 1]
        dy[i] = p[0] * (y[i - 2] - 2 * u + y[(i + 2) % size]) + u * u * v - np.sin(t) * u
        dy[i + 1] = p[1] * (y[i - 1] - 2 * v + y[(i + 3) % size]) - u * u * v + np.exp(-p[2] * u)
    return dy


def rows(t, y, p):
    grid = y.reshape(-1, 4)
    slopes = [p[0] * (grid[i - 1] - row) + p[1] * row * (row @ row) for i, row in enumerate(grid)]
    return np.concatenate(slopes) / 4


def running_total(t, y, p):
    """Light that fades on its way down, so that each layer needs the one above."""
    depth = 0.0
    dy = []
    for layer in y:
        depth = depth + p[0] * layer / len(y)
        dy.append(p[1] * layer * np.exp(-depth) - p[2] * layer**2)
    return np.array(dy)


def random_start(size):
    random = np.random.default_rng(1)
    return random.uniform(0.5, 1, size), random.uniform(0.5, 1, 7)


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
@pytest.mark.parametrize("f", [reactions, cells, rows, running_total])
def test_a_rolled_model_matches_complex_steps(f, mode, monkeypatch):
    monkeypatch.setattr(policy, "MOST_UNGROUPED", 50)
    y0, p = random_start(64)
    found = rka.sensitivities(f, (1, 2), y0, p, method="euler", dt=0.5, mode=mode, engine="native")

    random = np.random.default_rng(2)
    y_dot, p_dot = random.normal(size=64), random.normal(size=7)
    y = y0 + 1e-30j * y_dot
    for t in (1.0, 1.5):
        y = y + 0.5 * f(t, y, p + 1e-30j * p_dot)
    assert_close(found.value, y.real, 1e-13)
    assert_close(found.d_y0 @ y_dot + found.d_params @ p_dot, y.imag * 1e30, 1e-12)


@pytest.mark.parametrize("f", [reactions, cells, rows])
def test_code_does_not_grow_with_a_loop(f, monkeypatch):
    monkeypatch.setattr(policy, "MOST_UNGROUPED", 50)
    lines = []
    compile = Assembly.compile

    def counted(code, parameters):
        lines[-1] += str(code.lines).count("\n")
        return compile(code, parameters)

    monkeypatch.setattr(Assembly, "compile", counted)
    cost = rka.Cost(terminal=lambda t, y, p: y[0])
    for size in (400, 1200):
        lines.append(0)
        rka.sensitivities(f, (0, 1e-3), *random_start(size), cost=cost, engine="native")
    assert 0 < lines[1] < 1.5 * lines[0]


def test_a_long_recurrence_is_refused(monkeypatch):
    monkeypatch.setattr(policy, "MOST_UNGROUPED", 50)
    monkeypatch.setattr(policy, "MOST_BLOCKS", 100)
    rka.solve(running_total, (0, 1), *random_start(80), engine="native")
    with pytest.raises(ValueError, match="each needs the one before"):
        rka.solve(running_total, (0, 1), *random_start(120), engine="native")


def test_a_sum_of_squares_of_many_outputs():
    times = np.linspace(0.01, 1, 100)
    cost = rka.Cost(observed=lambda ts, ys, p: np.sum((ys - np.full(ys.shape, 0.5)) ** 2))
    found = rka.sensitivities(
        lambda t, y, p: -p * y, (0, 1), np.ones(1000), 1.0, t_eval=times, cost=cost, engine="native"
    )
    decay = np.exp(-times)
    assert_close(found.d_params, np.sum(-2000 * (decay - 0.5) * times * decay), 1e-5)
