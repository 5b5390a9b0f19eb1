"""A new number of outputs, grid points, jumps, doses or members compiles nothing, and is right."""

import gc
from functools import partial

import autograd
import jax
import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint._reverse.checkpoints import store
from rkadjoint_native._llvm import compiler
from rkadjoint_native._llvm.build import LOADED
from rkadjoint_native._operation import PROGRAMS
from rkadjoint_native._program.code import Code
from rkadjoint_native._program.extents import Extent, NeedsCount, shape_at
from rkadjoint_native._program.shapes import reshaped, sliced

Y0 = np.array([1.0, 2.0])
TIGHT = {"rtol": 1e-10, "atol": 1e-12, "engine": "native"}


@pytest.fixture
def compilations(monkeypatch):
    """A name for each module that is compiled, and for each program that is so much as traced."""
    found = []

    def watch(owner, name):
        function = getattr(owner, name)

        def watched(*arguments):
            found.append(name)
            return function(*arguments)

        monkeypatch.setattr(owner, name, watched)

    watch(compiler, "compile_text")
    watch(Code, "compile_program")
    return found


def decay(t, y, k):
    return -k * y


def exact(ts, k=0.5):
    return np.exp(-k * ts)[:, None] * Y0


def times(count):
    return np.linspace(0, 1, count + 1)[1:]


def outputs(count, **options):
    ts = times(count)
    return rka.solve(decay, (0, 1), Y0, 0.5, t_eval=ts, **TIGHT, **options).ys, exact(ts)


def outputs_of_a_method_that_lands_on_them(count):
    return outputs(count, method="fehlberg78")


def grid_points(count):
    options = {"grid": np.r_[0, times(count)], "method": "euler", "engine": "native"}
    found = rka.sensitivities(decay, (0, 1), Y0, 0.5, **options)
    return found.d_params, -Y0 * (1 - 0.5 / count) ** (count - 1)


def gradient(count):
    ts = times(count)
    found = autograd.grad(lambda k: rka.solve(decay, (0, 1), Y0, k, t_eval=ts, **TIGHT).ys.sum())
    return found(0.5), -(ts[:, None] * exact(ts)).sum()


def jacobian(count):
    ts = times(count)
    options = {"t_eval": ts, "cost": "ys", "wrt": "params", "mode": "tangent"}
    found = rka.sensitivities(decay, (0, 1), Y0, 0.5, **options, **TIGHT)
    return found.d_params, -ts[:, None] * exact(ts)


def jacobian_under_jax(count):
    ts = times(count)
    options = {"t_eval": ts, "cost": "ys", "wrt": "params", "mode": "tangent"}
    found = rka.sensitivities(decay, (0, 1), jax.numpy.asarray(Y0), 0.5, **options, **TIGHT)
    return found.d_params, -ts[:, None] * exact(ts)


def few_members(count):
    rates, ts = np.linspace(0.1, 1, 1 + count % 5), times(count)
    found = rka.solve(decay, (0, 1), Y0, rates, batch="params", t_eval=ts, **TIGHT)
    return found.ys, np.array([exact(ts, k) for k in rates])


def members_side_by_side(count):
    rates, ts = np.linspace(0.1, 1, 2000 + count), times(count)
    found = rka.solve(decay, (0, 1), Y0, rates, batch="params", t_eval=ts, **TIGHT)
    return found.ys, np.exp(-rates[:, None, None] * ts[:, None]) * Y0


def gradient_under_jax(count):
    ts = times(count)

    def loss(k):
        return rka.solve(decay, (0, 1), jax.numpy.asarray(Y0), k, t_eval=ts, **TIGHT).ys.sum()

    return jax.jit(jax.grad(loss))(0.5), -(ts[:, None] * exact(ts)).sum()


@pytest.mark.parametrize(
    "case",
    [
        outputs,
        outputs_of_a_method_that_lands_on_them,
        grid_points,
        gradient,
        jacobian,
        few_members,
        members_side_by_side,
        gradient_under_jax,
        jacobian_under_jax,
    ],
)
def test_a_new_count_compiles_nothing(compilations, case):
    case(7)
    compilations.clear()
    for count in (2, 1, 33, 300):
        assert_close(*map(np.asarray, case(count)), 1e-8)
    assert not compilations


def test_what_needs_a_count_is_compiled_for_it(compilations):
    def loss(ts):
        return (rka.solve(decay, (0, 1), Y0, 0.5, t_eval=ts, **TIGHT).ys ** 2).sum()

    for count in (2, 3):
        compilations.clear()
        ts = 0.9 * times(count)
        assert_close(autograd.hessian(loss)(ts), np.diag((exact(ts) ** 2).sum(axis=1)), 1e-6)
        assert compilations


def test_an_extent_answers_only_what_holds_for_all_counts():
    size = Extent.of_count(0, least=3)
    assert size and size > 2 and size >= 3 and not size < 3 and size - size == 0
    assert shape_at(reshaped((size - 1, 4), (2, -1)), [5]) == (2, 14)
    assert shape_at(sliced(size, slice(1, -1)), [5]) == (1, 6, 1)
    for question in (
        lambda: size > 3,
        lambda: bool(size - 3),
        lambda: range(size),
        lambda: size // 2,
        lambda: size * size,
        lambda: np.array([size]),
        lambda: sliced(size, slice(4)),
    ):
        with pytest.raises(NeedsCount):
            question()


def test_jax_keeps_the_code_that_it_uses_and_no_other(monkeypatch):
    monkeypatch.setattr(PROGRAMS, "items", type(PROGRAMS.items)())

    @jax.jit
    def final(k):
        options = {"method": "heun", "dt": 1.0, "engine": "native"}
        return rka.solve(lambda t, y: -k * y * y, (0, 1), jax.numpy.ones(()), **options).y_final

    assert final(1.0) == 0.5
    (digest,) = {entry.item.function.code.digest for entry in PROGRAMS.items.values()}
    PROGRAMS.items.clear()
    gc.collect()
    assert final(1.0) == 0.5

    jax.clear_caches()
    gc.collect()
    assert digest not in LOADED
    assert final(1.0) == 0.5


def pulses(count):
    edges = np.linspace(0, 1, count + 2)[1:-1]
    found = rka.solve(decay, (0, 1), Y0, 0.5, jumps=edges, t_eval=times(count), **TIGHT)
    assert np.isin(edges, found.grid).all()
    return found.ys, exact(times(count))


def doses(count):
    ts = 0.9 * times(count)
    events = [rka.Scheduled(ts, lambda t, y, k, i: y + i), rka.Event(lambda t, y, k: t - 0.95)]

    def solved(k):
        return rka.solve(decay, (0, 1), Y0, k, events=events, jumps=[0.01], **TIGHT)

    assert_close(solved(0.5).t_events[0], ts, 1e-14)
    assert_close(solved(0.5).t_events[1], np.array([0.95]), 1e-12)
    by_rate = -Y0[0] * np.exp(-0.5) - np.arange(count) @ ((1 - ts) * np.exp(-0.5 * (1 - ts)))
    return autograd.grad(lambda k: solved(k).y_final[0])(0.5), by_rate


def sensitivities_with_doses(count, mode):
    ts = 0.9 * times(count)
    cost = rka.Cost(observed=lambda ts, ys, k: ys[-1, 0] + k)
    doses = rka.Scheduled(ts, lambda t, y, k, i: y + i)
    options = {"events": doses, "t_eval": [0.5, 1.0], "cost": cost, "mode": mode}
    found = rka.sensitivities(decay, (0, 1), Y0, 0.5, **options, **TIGHT)
    by_rate = -Y0[0] * np.exp(-0.5) - np.arange(count) @ ((1 - ts) * np.exp(-0.5 * (1 - ts)))
    return found.d_params, 1 + by_rate


def sensitivities_with_pulses(count):
    edges = np.linspace(0, 1, count + 2)[1:-1]
    found = rka.sensitivities(decay, (0, 1), Y0, 0.5, jumps=edges, wrt="y0", **TIGHT)
    return found.d_y0, np.exp(-0.5) * np.eye(2)


@pytest.mark.parametrize(
    ("case", "counts"),
    [
        (pulses, (7, 1, 2, 40)),
        (doses, (3, 1, 2, 8)),
        (partial(sensitivities_with_doses, mode="adjoint"), (3, 1, 2, 8)),
        (partial(sensitivities_with_doses, mode="tangent"), (3, 1, 2, 8)),
        (sensitivities_with_pulses, (7, 1, 2, 40)),
    ],
)
def test_a_new_number_of_known_times_compiles_nothing(compilations, case, counts):
    case(counts[0])
    compilations.clear()
    for count in counts[1:]:
        assert_close(*map(np.asarray, case(count)), 1e-8)
    assert not compilations


@pytest.mark.parametrize("size", [2, 5000])
def test_room_for_more_fixed_steps_never_costs_a_second_forward_pass(monkeypatch, size):
    schedules = []
    monkeypatch.setattr(store, "Schedule", lambda *arguments: schedules.append(arguments))
    cost = rka.Cost(terminal=lambda t, y, k: np.sum(y))
    options = {"method": "euler", "dt": 0.01, "cost": cost, "engine": "native"}
    found = rka.sensitivities(decay, (0, 1), np.ones(size), 0.5, **options)
    assert_close(found.d_params, -size * 0.995**99, 1e-12)
    assert not schedules
