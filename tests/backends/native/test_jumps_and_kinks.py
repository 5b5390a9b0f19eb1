"""Which switches of a recorded function are jumps, and which are only kinks."""

import math

import numpy as np
import pytest

from rkadjoint_autograd import AutogradAdapter
from rkadjoint_native import Trace, policy
from rkadjoint_native._graph.jumps import is_guard, jumps_among, switches_in, time_of

KNOTS = np.linspace(0, 10, 500)
RAIN = np.where(np.arange(500) % 37 == 5, 5.0, 0.0)


def recorded(f):
    """The graph of `f(t, y, p)`, with three states and three parameters, and its numbers."""
    arguments = np.zeros(()), np.ones(3), np.ones(3)
    recording = Trace(AutogradAdapter(), arguments, np.dtype(float)).record(f)
    return recording.tape.graph(recording.output, recording.trap), recording.tape.numbers


def jumps(f):
    graph, numbers = recorded(f)
    switches = switches_in(graph)
    assert switches
    return list(jumps_among(graph, switches, numbers))


def gate_rate(v, width):
    return 1.0 if abs(v + 40) < width else 0.1 * (v + 40) / (1 - np.exp(-(v + 40) / 10))


def infections(y):
    total = y[0] + y[1] + y[2]
    return y[0] * y[1] / total if total > 0 else 0.0


def excess(y, p):
    rate = -y[1]
    if y[0] > p[0]:
        rate += p[1] * (y[0] - p[0])
    return rate


KINKS = {
    "relu": lambda t, y, p: np.where(y > 0, y, 0),
    "relu by a mask": lambda t, y, p: y * (y > 0),
    "leaky relu": lambda t, y, p: np.where(y >= 0, y, p * y),
    "elu": lambda t, y, p: np.where(y > 0, y, 1.67 * (np.exp(y) - 1)),
    "softplus with its asymptote": lambda t, y, p: np.where(y > 20, y, np.log1p(np.exp(y))),
    "huber": lambda t, y, p: np.where(abs(y) < 0.3, y * y / 2, 0.3 * (abs(y) - 0.15)),
    "clip": lambda t, y, p: np.clip(y, -1, 2),
    "quadratic drag": lambda t, y, p: np.sign(y) * y**2,
    "valve": lambda t, y, p: np.sign(y - p) * np.sqrt(abs(y - p)),
    "bump": lambda t, y, p: np.where((y > 0) & (y < 1), y * (1 - y), 0),
    "excess over a level": lambda t, y, p: excess(y, p),
    "constant written twice": lambda t, y, p: np.where(y - 0.7 > 0, 3 * (y - 0.7), 0),
    "ramp from a lag": lambda t, y, p: np.where(t > p[0], 1 - np.exp(p[0] - t), 0) - y,
    "table": lambda t, y, p: np.interp(t, KNOTS, RAIN) - y,
    "table after a lag": lambda t, y, p: np.interp(t - p[0], KNOTS, RAIN) - y,
    "table of parameters": lambda t, y, p: np.interp(y, [0.0, 1.0, 3.0], p),
    "direction": lambda t, y, p: np.sin(np.arctan2(y[0], y[1])),
    "guard of 1e-12": lambda t, y, p: p[0] * gate_rate(y[0], 1e-12),
    "guard of 1e-4": lambda t, y, p: gate_rate(y[0] - p[0], 1e-4),
    "guard of an empty population": lambda t, y, p: infections(y),
    "entropy": lambda t, y, p: np.where(y > 0, y * np.log(y), 0),
}
JUMPS = {
    "step in time": lambda t, y, p: np.where(t < 1, 2.0, 0.5) - y,
    "pulse of unknown length": lambda t, y, p: 1.0 * ((t > 40) & (t < p[0])) - y,
    "relay": lambda t, y, p: -np.sign(y),
    "relu with an offset": lambda t, y, p: np.where(y > 0, y, 1e-9),
    "threshold in small units": lambda t, y, p: p + np.where(abs(y) > 1e-9, p * y, 0),
    "tiny current": lambda t, y, p: y[0] + 1e-18 if t > 5 else y[0],
    "two parameters": lambda t, y, p: np.where(y > 0, p[0], p[1]),
    "one edge of a band": lambda t, y, p: np.where(abs(y) < 1, y, 1),
    "edge of a band that moves": lambda t, y, p: np.where(abs(y[0] - p[0]) < t, y[0] - p[0], t),
    "sign of a plateau": lambda t, y, p: np.sign(np.maximum(y, 0)) ** 2,
    "other root of a product": lambda t, y, p: np.where(y[0] * y[1] > 0, y[0], 0),
    "behind a maximum": lambda t, y, p: np.maximum(np.where(y > 0, 0.1, 0.2), p),
    "behind a parameter's test": lambda t, y, p: np.where(p == 7, 1.0 * (y > 0), 0),
    "friction with a guard": lambda t, y, p: np.where(abs(y) > 1e-12, y / abs(y), 0),
    "guard with the wrong limit": lambda t, y, p: np.where(abs(y) < 1e-9, 0, np.sin(y) / y),
    "one side of a sinc": lambda t, y, p: np.where(y > 0, np.sin(y) / y, 0),
    "pole": lambda t, y, p: np.where(y > 0, p / y, 0),
    "sawtooth": lambda t, y, p: t % 24 - y,
    "floor": lambda t, y, p: np.floor(y),
    "table of steps": lambda t, y, p: np.where(np.searchsorted(KNOTS, t) == 400, 1.0, 0) - y,
    "steps at a scaled time": lambda t, y, p: np.searchsorted(KNOTS, p[0] * t) - y,
    "level that follows the state": lambda t, y, p: np.where(y[0] + 1 > np.exp(y[0]) * p, 1.0, 0),
    "table with another end": lambda t, y, p: np.interp(t, KNOTS, RAIN, right=1.0) - y,
    "angle": lambda t, y, p: np.arctan2(y[0], y[1]),
    "in a long sum": lambda t, y, p: np.sum(t > KNOTS) - y,
}


@pytest.mark.parametrize("name", KINKS)
def test_a_continuous_function_has_only_kinks(name):
    assert not jumps(KINKS[name])


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_never_taken_for_a_kink(name):
    assert jumps(JUMPS[name])


def test_a_long_table_of_computed_numbers_counts_as_a_jump(monkeypatch):
    monkeypatch.setattr(policy, "LONGEST_EVALUATED", 1)
    assert jumps(lambda t, y, p: np.interp(t, [0.0, 1.0, 3.0], np.exp(p)) - y)


def test_the_verdict_follows_the_numbers_that_the_function_closes_over():
    def with_floor(floor):
        return lambda t, y, p: np.where(y > 0.5, y, floor)

    assert recorded(with_floor(0.5))[0] is recorded(with_floor(0.25))[0]
    assert [len(jumps(with_floor(floor))) for floor in (0.5, 0.25, 0.5)] == [0, 3, 0]


def test_only_a_band_around_a_zero_over_zero_is_a_guard():
    def guards(f):
        graph, numbers = recorded(f)
        return [is_guard(graph, switch, numbers) for switch in switches_in(graph)]

    assert guards(lambda t, y, p: gate_rate(y[0], policy.WIDEST_GUARD)) == [True]
    assert guards(lambda t, y, p: gate_rate(y[0], 2 * policy.WIDEST_GUARD)) == [False]
    assert guards(lambda t, y, p: np.where(abs(y[0]) < 1e-9, 0, y[0])) == [False]


def test_the_time_of_a_switch_is_known_if_it_is_constant():
    graph, numbers = recorded(lambda t, y, p: (2 * t - 1 > 4) * y[0] + (t > p[0]) * y[1])
    assert [time_of(graph, switch, numbers) for switch in switches_in(graph)] == [2.5, None]


@pytest.mark.parametrize(
    "limit", ["DEEPEST_SOLVED", "DEEPEST_EVALUATED", "MOST_FOLLOWED", "MOST_INSPECTED"]
)
def test_past_a_limit_a_kink_counts_as_a_jump(limit, monkeypatch):
    def ramp(start):
        return lambda t, y, p: np.where(t - start > 0, 3 * (t - start), 0) - y

    assert not jumps(ramp(math.pi))
    monkeypatch.setattr(policy, limit, 0)
    assert jumps(ramp(math.e))
    monkeypatch.undo()
    assert not jumps(ramp(math.tau))


def random_expression(random, depth):
    """A function of `(t, y, p)`. Its parts recur, so that many of its switches are only kinks."""
    if not depth:
        constant = float(random.choice([0, 0, 0.5, 1, -1]))
        k = random.integers(3)
        leaves = [lambda t, y, p: y[k], lambda t, y, p: t, lambda t, y, p: p[k] + 0 * t]
        return random.choice([*leaves, leaves[0], lambda t, y, p: constant])
    operation = random.choice(
        [
            lambda a, b, c: a + b,
            lambda a, b, c: a - b,
            lambda a, b, c: a * b,
            lambda a, b, c: np.sin(a) * c,
            lambda a, b, c: abs(a),
            lambda a, b, c: np.maximum(a, b),
            lambda a, b, c: np.where(a > b, a, b),
            lambda a, b, c: np.where(a > b, a, c),
            lambda a, b, c: np.where(a * c >= b, (a * c - b) * c, 0),
            lambda a, b, c: np.where((a > 0) & (b < c), a * (c - b), 0),
            lambda a, b, c: np.where((a > 0) | (b < c), a, 0),
            lambda a, b, c: np.where(abs(a) < b, a, b),
            lambda a, b, c: np.sign(a) * b,
            lambda a, b, c: np.sign(a - b) * (a - b) * c,
            lambda a, b, c: np.interp(a * b, [-1.0, 0.0, 0.5, 2.0], [1.0, 0.0, 0.0, 3.0]),
            lambda a, b, c: np.searchsorted([-1.0, 0.0, 1.0], a * c) * b,
        ]
    )
    parts = [random_expression(random, random.integers(depth)) for _ in range(3)]
    return lambda t, y, p: operation(*(part(t, y, p) for part in parts))


def test_a_random_function_that_is_said_to_have_no_jump_has_none():
    random = np.random.default_rng(0)
    share = np.linspace(0, 1, 20_001)
    continuous = 0
    for trial in range(200):
        f = random_expression(random, 3)
        graph, numbers = recorded(lambda t, y, p, f=f: f(t, y, p) + 0 * y[0])
        switches = switches_in(graph)
        if not switches or any(jumps_among(graph, switches, numbers)):
            continue
        continuous += 1
        for start, end in random.uniform(-2, 2, (5, 2, 4, 1)):
            t, *y = start + share * (end - start)
            steps = np.abs(np.diff(f(t, y, random.uniform(-2, 2, 3)) + 0 * t))
            # A jump is a step far larger than those on either side of it.
            assert (steps[1:-1] <= 1e-3 + 10 * (steps[:-2] + steps[2:])).all(), trial
    assert continuous > 40
