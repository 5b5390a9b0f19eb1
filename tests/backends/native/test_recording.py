"""Nothing that is recorded is stale or frozen, and what cannot be recorded falls back."""

import gc
import math
import pickle
import random
from collections import deque
from dataclasses import dataclass
from itertools import count
from unittest.mock import Mock

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.core import primitive_vjps
from autograd.extend import defvjp, primitive
from autograd.tracer import getval
from scipy.optimize import brentq

import rkadjoint as rka
from frameworks import assert_close
from models import decay
from rkadjoint_native._llvm import compiler

RATE = 1.0


def solved(f, *params, **options):
    return rka.solve(f, (0, 1), 1.0, *params, **options)


def slope(f, k=1.0, **options):
    return autograd.grad(lambda k: solved(f, k, **options).y_final)(k)


@pytest.fixture
def compilations(monkeypatch):
    texts = []
    compile_text = compiler.compile_text

    def counted(text):
        texts.append(text)
        return compile_text(text)

    monkeypatch.setattr(compiler, "compile_text", counted)
    return texts


def test_a_changed_number_is_seen_and_compiles_nothing(monkeypatch, compilations):
    class Settings:
        power = 5

    table, weights = {"scale": 1.0}, np.ones(2)

    def f(t, y):
        if t < f.until:
            return -RATE * table["scale"] * weights.mean() * y**Settings.power
        return 0 * y

    f.until = 2.0
    assert_close(solved(f).y_final, 5**-0.25, 1e-5)
    assert compilations
    compilations.clear()
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert_close(solved(f).y_final, 9**-0.25, 1e-5)
    table["scale"], weights[0] = 0.25, 3.0
    assert_close(solved(f).y_final, 5**-0.25, 1e-5)
    Settings.power, f.until = 6, 0.5
    assert_close(solved(f, rtol=1e-9).y_final, 3.5 ** (-1 / 5), 1e-5)
    assert solved(f).engine == "native"
    assert not compilations
    # A small whole exponent is multiplied out, and so is part of the code.
    Settings.power = 2
    assert_close(solved(f, rtol=1e-9).y_final, 1 / 1.5, 1e-5)


def test_a_changed_formula_is_seen():
    laws = [lambda y: -y]
    for laws[0], right in ((lambda y: -y, np.exp(-1)), (lambda y: -y * y, 0.5)):
        assert_close(solved(lambda t, y: laws[0](y), engine="native").y_final, right, 1e-5)


def test_traced_values_that_a_scipy_model_closes_over():
    def loss(values):
        class Model:
            def __init__(self):
                self.rate = values["k"] * 2

            def rhs(self, t, y):
                dy = np.zeros(1)
                dy[0] = -self.rate * y[0] * math.exp(values["more"][0])
                return dy

        return rka.solve(Model().rhs, (0, 1), [1.0], engine="native").y_final[0]

    found = autograd.grad(loss)({"k": 0.5, "more": np.zeros(1)})
    assert_close(found, {"k": -2 / np.e, "more": np.array([-1 / np.e])}, 1e-5)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, y, k: -k * y if y > 0 else math.sqrt(-k * y) / 0,
        lambda t, y, k: np.where(y > 0, -k * y, np.log(-k * y)),
        lambda t, y, k: -k * y + np.sqrt(max(-k * y, 0)),
        lambda t, y, k: -k * y + np.maximum(-k * y, 0) ** 0.5,
    ],
)
def test_a_branch_that_is_not_taken_leaks_no_nan(native, f):
    assert_close(slope(f), -1 / np.e, 1e-5)
    assert_close(native.jvp(lambda k: solved(f, k).y_final, 1.0, 1.0), -1 / np.e, 1e-5)
    assert_close(native.hessian(lambda k: solved(f, k).y_final, 1.0), 1 / np.e, 1e-5)


def test_drag_has_a_derivative_at_rest():
    found = rka.sensitivities(lambda t, v, g: g - np.linalg.norm(v) * v, (0, 1), [0.0], [1.0])
    assert_close(found.d_y0, np.cosh([[1.0]]) ** -2, 1e-5)


@primitive
def doubled_gradient(x):
    return x * 1


defvjp(doubled_gradient, lambda answer, x: lambda bar: 2 * bar)


@pytest.mark.parametrize(
    ("f", "right"),
    [
        (lambda t, y, k: -doubled_gradient(k) * y, -2 / np.e),
        (lambda t, y, k: -(doubled_gradient(k) if t >= 0.5 else k) * y, -1.5 / np.e),
        (lambda t, y, k: -(k + getval(k)) / 2 * y, -0.5 / np.e),
    ],
)
@pytest.mark.falls_back
def test_a_users_own_rule_is_honoured(f, right):
    assert_close(slope(f, jumps=[0.5]), right, 1e-5)
    with pytest.raises(ValueError, match="derivative rule of its own"):
        slope(f, engine="native")


@pytest.mark.falls_back
def test_a_rule_given_to_one_of_autograds_functions_is_honoured(monkeypatch):
    monkeypatch.setitem(primitive_vjps, anp.tanh, primitive_vjps[anp.tanh])
    defvjp(anp.tanh, lambda answer, x: lambda bar: bar)
    assert_close(slope(lambda t, y, k: -anp.tanh(k) * y), -np.exp(-np.tanh(1)), 1e-5)


def swallowing(t, y):
    try:
        return -brentq(lambda z: z - 1 + 0 * y, 0, 2) * y
    except Exception:
        return 0 * y


@pytest.mark.parametrize(
    "f",
    [
        swallowing,
        lambda t, y: -[1.0, 1.0][int(t)] * y,
        lambda t, y: -y if type(t) in (np.ndarray, np.float64) and t.data.nbytes else y,
        lambda t, y: -y * len([k for k in range(12) if math.sin(k * t) < 2]) / 12,
    ],
    ids=["a caught refusal", "a list", "a type", "many paths"],
)
@pytest.mark.falls_back
@pytest.mark.steps_over_a_jump
def test_what_cannot_be_recorded_falls_back(f, monkeypatch):
    monkeypatch.setattr("rkadjoint_native.policy.MOST_PATHS", 32)
    solution = solved(f)
    assert solution.engine == "autograd"
    assert_close(solution.y_final, np.exp(-1), 1e-5)
    with pytest.raises(ValueError, match=r"(?s)cannot take the model.*test_recording.py\", line"):
        solved(f, engine="native")


@pytest.mark.falls_back
def test_a_recording_that_disagrees_with_a_call_is_not_used():
    solution = solved(lambda t, y: -y if "recorded" not in repr(t) else y)
    assert solution.engine == "autograd"
    assert_close(solution.y_final, np.exp(-1), 1e-5)


def test_a_steady_state_is_no_disagreement():
    matrix = np.random.default_rng(0).normal(size=(9, 9))
    y0 = np.linalg.solve(matrix, np.ones(9))
    assert rka.solve(lambda t, y: matrix @ y - 1, (0, 0.1), y0).engine == "native"


def test_rounding_that_cancellation_magnifies_is_no_disagreement():
    """Our tanh may differ from NumPy's in the last place, which is then the eighth."""
    y0 = np.linspace(8, 10, 200)
    assert rka.solve(lambda t, y: 1 - np.tanh(y), (0, 1), y0).engine == "native"


def test_an_error_on_a_path_is_raised_only_if_the_solve_goes_there():
    def f(t, y, floor):
        if y < floor:
            raise ZeroDivisionError("too low")
        return -y

    assert solved(f, 0.1).engine == "native"
    with pytest.raises(ZeroDivisionError, match="too low"):
        solved(f, 0.5)
    with pytest.raises(ValueError, match=r"reached a case in which it raises .*too low"):
        solved(f, 0.5, engine="native")


def test_an_index_out_of_range_is_an_error():
    with pytest.raises(IndexError):
        solved(lambda t, y, rates: -rates[int(3 * t)] * y, np.ones(2))


GENERATOR, TICKS = np.random.default_rng(0), count()


@pytest.mark.parametrize(
    "noise",
    [lambda: np.random.rand(), lambda: GENERATOR.random(), lambda: random.random(), TICKS.__next__],
)
@pytest.mark.falls_back
@pytest.mark.steps_over_a_jump
def test_noise_is_never_frozen(noise):
    def f(t, y):
        return -y + (noise() if t > 0.5 else 0.0)

    assert solved(f, dt=0.25).engine == "autograd"


@pytest.mark.parametrize("store", ["attribute", "dict", "cell"])
@pytest.mark.falls_back
@pytest.mark.steps_over_a_jump
def test_a_switch_that_the_model_remembers(store):
    class Relay:
        on = False

    relay, switches, on = Relay(), {"on": False}, False

    def f(t, y):
        nonlocal on
        if t > 0.5 and store == "attribute":
            relay.on = True
        elif t > 0.5 and store == "dict":
            switches["on"] = True
        elif t > 0.5:
            on = True
        return 1.0 * (relay.on or switches["on"] or on)

    solution = solved(f, method="euler", dt=0.125)
    assert (solution.engine, solution.y_final) == ("autograd", 1.375)


def test_a_model_sets_itself_up_on_real_values_and_may_count_its_calls():
    class Model:
        calls, weights = 0, None

        def __call__(self, t, y):
            self.calls += 1
            if self.weights is None:
                self.weights = np.ones(np.shape(y))
            return -self.weights * y

    for model in (Model(), Model()):
        assert rka.solve(model, (0, 1), [1.0]).engine == "native"
        assert type(model.weights) is np.ndarray
        assert 0 < model.calls < 10


def test_only_a_model_that_keeps_a_stand_in_costs_a_search_of_all_objects(monkeypatch):
    search = Mock(wraps=gc.get_referrers)
    monkeypatch.setattr(gc, "get_referrers", search)
    assert solved(lambda t, y: -y).engine == "native"
    assert not search.called

    spy = Mock()
    with pytest.raises(ValueError, match="cannot take the model"):
        solved(lambda t, y: spy(y) and -y, engine="native")
    assert search.called


@pytest.mark.falls_back
def test_a_log_in_a_list_holds_real_numbers_alone():
    log = []
    solution = solved(lambda t, y: log.append((t, y)) or -y)
    assert solution.engine == "autograd"
    assert len(log) >= solution.stats.f_evals
    assert all(
        type(getval(x)) is np.ndarray or type(x) is np.float64 for entry in log for x in entry
    )


@pytest.mark.falls_back
def test_stand_ins_that_escape_behave_as_numbers():
    spy = Mock()
    solution = rka.solve(lambda t, y: spy(t, t + np.array([2, 4])) and -y, (0, 1), [1.0, 2.0])
    times, states = zip(*(call.args for call in spy.call_args_list), strict=True)
    assert solution.engine == "autograd"
    assert (min(times), max(times), f"{sum(times[:3]):.1f}") == (0, 1, "0.0")
    assert np.array(states)[:3].tolist() == [[2, 4]] * 3
    assert np.array(pickle.loads(pickle.dumps(times))).dtype == float


def test_the_model_and_its_module_are_left_as_they_were():
    history = deque([1.0])
    assert solved(lambda t, y: -history[0] * math.fabs(y) * np.ones(())).engine == "native"
    assert (math.__name__, np.zeros(1).tolist(), history) == ("math", [0], deque([1.0]))


# rka.jit


def test_jit_records_once_for_each_set_of_shapes_and_freezes_what_f_closes_over():
    calls, scale = [], [1.0]
    f = rka.jit(lambda t, y, k: calls.append(1) or -scale[0] * k * y)
    assert_close(slope(f), -1 / np.e, 1e-5)
    calls.clear()
    scale[0] = 5.0
    assert_close(solved(f, 2.0).y_final, np.exp(-2), 1e-5)
    assert not calls
    assert_close(rka.solve(f, (0, 1), [1.0, 1.0], 0.2).y_final, np.exp([-1, -1]), 1e-5)


def test_jit_freezes_nothing_in_params():
    @dataclass
    class Settings:
        rate: float = 1.0

    f, settings = (
        rka.jit(lambda t, y, p: -p[0] * p[1][0] * getattr(p[2], "rate", 1) * y),
        Settings(),
    )
    for params, rate in (
        ((1, np.array([1]), None), 1),
        ((2, np.array([1]), None), 2),
        ((1, np.array([3]), None), 3),
    ):
        assert_close(solved(f, params).y_final, np.exp(-rate), 1e-5)
    for settings.rate in (1.0, 2.0):
        assert_close(solved(f, (1, np.array([1]), settings)).y_final, np.exp(-settings.rate), 1e-5)


def test_jit_never_keeps_a_traced_value():
    rates = {}
    f = rka.jit(lambda t, y: -rates["k"] * y)

    def final(k):
        rates["k"] = k
        return solved(f).y_final

    for k in (1.0, 2.0):
        assert_close(autograd.grad(final)(k), -np.exp(-k), 1e-5)


def test_jit_of_a_method_belongs_to_its_object():
    @dataclass
    class Model:
        rate: float

        @rka.jit
        def rhs(self, t, y):
            return -self.rate * y

    for rate in (1.0, 2.0):
        assert_close(solved(Model(rate).rhs).y_final, np.exp(-rate), 1e-5)


def test_jit_on_every_backend(backend):
    f = pickle.loads(pickle.dumps(rka.jit(decay)))
    assert_close(backend.grad(lambda k: solved(f, k).y_final, 1.0), -1 / np.e, 1e-5)
