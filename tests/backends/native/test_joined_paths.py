"""Paths through Python's `if`s are joined where they meet again, so their number is no limit."""

import linecache

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import BACKENDS, assert_close, to_numpy
from rkadjoint_native import policy

EAGER = [name for name, backend in BACKENDS.items() if backend.is_eager]
SIZE = 12
STARTS = [0.1 + 0.15 * k for k in range(SIZE)]
TOTAL = rka.Cost(terminal=lambda y0, y, p: y.sum())


def stacked(parts, y):
    xp = rka.namespace(y)
    return xp.stack([part + 0 * y[0] for part in parts])


def in_place(t, y, p):
    slope = -p[0] * y
    for i in range(len(y)):
        if y[i] > 0.7:
            slope[i] -= 0.1
    return slope


def accumulating(t, y, p):
    rate = 0
    for start in STARTS:
        if start <= t < start + p[0] / 4:
            rate += 1 / p[0]
    return rate - y


def appending(t, y, p):
    parts = []
    for x in y:
        if x < 0.5:
            gain = 1.0
            parts.append(gain * x)
        elif x < 1 and t > 0.2:
            parts.append(p[0])
        else:
            parts.append(-2)
    return stacked(parts, y)


def by_expressions(t, y, p):
    doses = sum(p[0] for start in STARTS if start <= t < start + p[0] / 4)
    return stacked([(doses if x > 0.7 else 2.0) - max(x, p[0]) for x in y], y)


def valve(level, opening):
    if level < 0.5:
        return 0.0, level
    if level > 1:
        return opening, 0.5
    return level * opening, 1


def by_a_helper(t, y, p):
    flows = [valve(x, p[0]) for x in y]
    return stacked([inflow - outflow for inflow, outflow in flows], y)


def skipping(t, y, p):
    total = {"rate": 0.0}
    for x in y:
        if x < 0.7:
            continue
        total["rate"] = total["rate"] + x
        for start in STARTS[:3]:
            if t < start * x:
                total["rate"] = total["rate"] - p[0]
                break
    return total["rate"] / SIZE - y


class Tally:
    def __init__(self):
        self.total = 0.0

    def add(self, amount):
        self.total = self.total + amount


class Model:
    def rate(self, t, y, p):
        tally = Tally()
        count = 0

        def note(x):
            nonlocal count
            count += 1
            tally.add(x)

        for x in y:
            if x > 0.7:
                note(x)
        # No single branch shows this one.
        return (tally.total if count >= 5 else p[0]) - y


def aliasing(t, y, p):
    first = 1.0 * y
    second = -1.0 * y
    for i in range(5):
        chosen = first if y[i] > 0.7 else second
        chosen[i] += p[0]
    return first * second


def counting(t, y, p):
    count = 0
    for x in y[:5]:
        if x > 0.7:
            count += 1
    return [1.0, 2.0, 4.0, 3.0, 5.0, -1.0][count] * y


def consuming(t, y, p):
    rates = iter(STARTS)
    total = 0.0
    for x in y[:5]:
        if x > 0.7:
            total += next(rates) * x
    return total - y


def catching(t, y, p):
    total = 0.0
    for x in y[:5]:
        try:
            if x > 0.7:
                total = total + 1
                raise KeyError
        except KeyError:
            total = total * x
    return total - y


def sharing_a_number(t, y, p):
    parts = []
    for x in y:
        base = 1.0 if x > 0.7 else 2.0
        rate = base
        rate += 3
        parts.append(rate * base)
    return stacked(parts, y)


JOINED = [
    *(in_place, accumulating, appending, by_expressions, by_a_helper, skipping),
    *(Model().rate, sharing_a_number),
]
NOT_JOINED = [aliasing, counting, consuming, catching]


@pytest.mark.steps_over_a_jump
@pytest.mark.parametrize("name", EAGER)
@pytest.mark.parametrize("f", JOINED + NOT_JOINED, ids=lambda f: f.__name__)
def test_a_recording_gives_what_plain_calls_give(name, f, monkeypatch):
    """One Euler step of length 1 from each of many points shows `f` there."""
    if f in JOINED:
        monkeypatch.setattr(policy, "MOST_PATHS", policy.FEW_PATHS)
    array = BACKENDS[name].array
    random = np.random.default_rng(0)
    states = random.uniform(0, 1.5, (40, SIZE))
    starts = random.uniform(0, 2, 40)
    code = f.__code__
    found = rka.solve(
        f,
        np.stack([starts, starts + 1], axis=1),
        array(states),
        array([0.9]),
        method="euler",
        dt=2.0,
        batch=("y0", "t_span"),
        engine="native",
    )
    slopes = [to_numpy(f(*array((t, y, [0.9])))) for t, y in zip(starts, states, strict=True)]
    assert_close(found.y_final, states + slopes, 1e-13)
    assert f.__code__ is code


@pytest.mark.parametrize("name", EAGER)
def test_64_independent_ifs_are_located(name):
    y0 = np.linspace(0.8, 1.5, 64)
    array = BACKENDS[name].array
    found = rka.sensitivities(in_place, (0, 1), array(y0), array([1.0]), cost=TOTAL)
    assert found.solution.engine == "native"
    # Each decays towards -0.1 until it reaches 0.7, and then towards zero.
    assert_close(found.value, np.sum(0.7 * (y0 + 0.1) / 0.8 / np.e), 1e-5)
    assert_close(found.d_y0, np.ones(64) * 0.7 / 0.8 / np.e, 1e-5)


def test_a_piece_that_reaches_too_much_is_not_joined(monkeypatch):
    monkeypatch.setattr(policy, "LARGEST_SNAPSHOT", 0)
    monkeypatch.setattr(policy, "MOST_PATHS", 64)
    with pytest.raises(ValueError, match="too many paths"):
        rka.solve(in_place, (0, 1), np.ones(SIZE), [1.0], engine="native")


def test_a_schedule_that_returns_early_has_a_path_for_each_dose(monkeypatch):
    def schedule(doses):
        def f(t, y, length):
            for start in range(doses):
                if start <= t < start + length:
                    return 1.0
            return 0.0

        return rka.sensitivities(f, (0, 22), 0.0, 0.25)

    monkeypatch.setattr(policy, "MOST_PATHS", 21)
    assert_close(schedule(20).d_params, 20.0, 1e-9)
    with (
        pytest.warns(rka.EngineWarning, match="too many paths"),
        pytest.warns(rka.AccuracyWarning, match="f may jump"),
    ):
        schedule(21)


@pytest.mark.parametrize("edit", [lambda text: "", lambda text: text.replace("-=", "+=")])
def test_source_that_is_lost_or_stale_is_not_used(edit, monkeypatch):
    source = (
        "def f(t, y):\n"
        f"    slope = {len(edit('-='))} * 0 - y\n"
        "    for i in range(5):\n"
        "        if y[i] > 0.7:\n"
        "            slope[i] -= 0.1\n"
        "    return slope\n"
    )
    scope = {"__name__": "model"}
    exec(compile(source, "<model>", "exec"), scope)
    lines = edit(source).splitlines(keepends=True)
    monkeypatch.setitem(linecache.cache, "<model>", (0, None, lines, "<model>"))
    y0 = np.linspace(0.5, 1.5, 5)
    with pytest.warns(rka.AccuracyWarning, match="Fixed steps"):
        found = rka.solve(scope["f"], (0, 1), y0, method="euler", dt=1, engine="native").y_final
    assert_close(found, -0.1 * (y0 > 0.7), 1e-14)
    monkeypatch.setattr(policy, "MOST_PATHS", 31)
    with pytest.raises(ValueError, match="too many paths"):
        rka.solve(scope["f"], (0, 1), y0, engine="native")
