"""A new number of outputs, grid points, jumps, doses or members compiles nothing, and is right."""

import gc
from functools import partial

import autograd
import jax
import numpy as np
import pytest
import torch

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


def jacobian_in_the_default_mode(count):
    ts = times(count)
    found = rka.sensitivities(decay, (0, 1), Y0, 0.5, t_eval=ts, cost="ys", **TIGHT)
    return found.d_params, -ts[:, None] * exact(ts)


def jacobian_of_clipped_outputs(count):
    ts = times(count)
    options = {"t_eval": ts, "cost": "ys", "nonnegative": True}
    found = rka.sensitivities(lambda t, y, k: -k * np.ones(2), (0, 1), Y0, 1.7, **options, **TIGHT)
    return found.d_params, -ts[:, None] * (1.7 * ts[:, None] < Y0)


def final_state(count, **options):
    found = rka.sensitivities(decay, (0, 1), Y0, 0.5, t_eval=times(count), **options, **TIGHT)
    assert_close(found.solution.ys, exact(times(count)), 1e-8)
    return found.d_params, -Y0 * np.exp(-0.5)


def final_state_by_a_continuous_adjoint(count):
    return final_state(count, mode="continuous_adjoint")


def cost_without_an_observed_term(count):
    cost = rka.Cost(terminal=lambda y0, y, k: y[0], running=lambda t, y, k: y[1])
    options = {"t_eval": times(count), "cost": cost, "wrt": "t1"}
    found = rka.sensitivities(decay, (0, 1), Y0, 0.5, **options, **TIGHT)
    return found.d_t1, (Y0[1] - 0.5 * Y0[0]) * np.exp(-0.5)


def summed_outputs(ts, **options):
    return lambda k: rka.solve(decay, (0, 1), Y0, k, t_eval=ts, **options, **TIGHT).ys.sum()


def gradient_under_global_control(count):
    ts = times(count)
    found = autograd.grad(summed_outputs(ts, error_control="global"))(0.5)
    return found, -(ts[:, None] * exact(ts)).sum()


def second_derivative(count):
    ts = times(count)
    return autograd.hessian(summed_outputs(ts))(0.5), (ts[:, None] ** 2 * exact(ts)).sum()


def second_derivative_in_forward_mode(count):
    ts = times(count)

    def first(k):
        return autograd.make_jvp(summed_outputs(ts))(k)(1.0)[1]

    return autograd.make_jvp(first)(0.5)(1.0)[1], (ts[:, None] ** 2 * exact(ts)).sum()


def grid_points_under_jax(count):
    options = {"grid": np.r_[0, times(count)], "method": "euler", "engine": "native"}

    @jax.jit
    @partial(jax.grad, has_aux=True)
    def gradient_and_grid(k):
        solution = rka.solve(decay, (0, 1), jax.numpy.asarray(Y0), k, **options)
        return solution.y_final[0], solution.grid

    found, padded = gradient_and_grid(0.5)
    assert_close(padded, np.r_[0, times(count), 1], 1e-15)
    return found, -Y0[0] * (1 - 0.5 / count) ** (count - 1)


def gradient_under_torch(count):
    ts = times(count)
    k = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    outputs = rka.solve(decay, (0, 1), torch.asarray(Y0), k, t_eval=ts, jumps=0.9 * ts, **TIGHT).ys
    return torch.autograd.grad(outputs.sum(), k)[0], -(ts[:, None] * exact(ts)).sum()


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
        jacobian_in_the_default_mode,
        jacobian_of_clipped_outputs,
        final_state,
        final_state_by_a_continuous_adjoint,
        cost_without_an_observed_term,
        gradient_under_global_control,
        second_derivative,
        second_derivative_in_forward_mode,
        few_members,
        members_side_by_side,
        gradient_under_jax,
        jacobian_under_jax,
        grid_points_under_jax,
        gradient_under_torch,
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


def many_outputs_of_a_large_state(count):
    options = {"t_eval": times(count), "cost": "ys", "wrt": "params"}
    found = rka.sensitivities(decay, (0, 1), np.ones(300), 0.5, **options, **TIGHT)
    return found.d_params[:, -1], -times(count) * np.exp(-0.5 * times(count))


def two_routes_and_jumps(count):
    """Each of the three groups of known times has a length of its own."""
    first, second = 0.9 * times(count), 0.8 * times(1 + 100 // count)
    events = [
        rka.Scheduled(first, lambda t, y, k, i: y + 1),
        rka.Scheduled(second, lambda t, y, k, i: y + 3),
    ]
    options = {"events": events, "jumps": 0.77 * times(count + 2)}
    found = rka.sensitivities(decay, (0, 1), Y0, 0.5, **options, **TIGHT)
    assert_close(found.solution.t_events[0], first, 1e-14)
    assert_close(found.solution.t_events[1], second, 1e-14)
    ages = 1 - np.r_[first, second]
    amounts = np.r_[np.full_like(first, 1), np.full_like(second, 3)]
    return found.d_params, -Y0 * np.exp(-0.5) - amounts @ (ages * np.exp(-0.5 * ages))


@pytest.mark.parametrize(
    ("case", "counts"),
    [
        (pulses, (7, 1, 2, 40)),
        (doses, (3, 1, 2, 8)),
        (partial(sensitivities_with_doses, mode="adjoint"), (3, 1, 2, 8)),
        (partial(sensitivities_with_doses, mode="tangent"), (3, 1, 2, 8)),
        (sensitivities_with_pulses, (7, 1, 2, 400)),
        (two_routes_and_jumps, (7, 1, 12, 40, 300)),
        (outputs, (7, 5000, 100_000)),
        (grid_points, (7, 50_000)),
        (many_outputs_of_a_large_state, (7, 200, 201, 3000)),
    ],
)
def test_far_larger_numbers_and_those_of_known_times_compile_nothing(compilations, case, counts):
    case(counts[0])
    compilations.clear()
    for count in counts[1:]:
        assert_close(*map(np.asarray, case(count)), 1e-8)
    assert not compilations


def test_the_same_known_times_in_other_groups_are_another_problem(every_engine):
    y0, k = every_engine.array(Y0), every_engine.array(0.0)
    for jumps in (1, 3, 1):
        ts = 0.9 * times(4)
        doses = rka.Scheduled(ts[jumps:], lambda t, y, k, i: y + 1)
        solution = rka.solve(decay, (0, 1), y0, k, jumps=ts[:jumps], events=doses)
        assert_close(solution.y_final, Y0 + 4 - jumps, 1e-14)


@pytest.mark.parametrize("engine", ["native", "framework"])
def test_max_steps_is_data_and_holds_to_the_step(compilations, engine):
    def stats(**options):
        solution = rka.solve(decay, (0, 9), Y0, 0.5, engine=engine, throw=False, **options)
        return solution.status, solution.stats.accepted + solution.stats.rejected

    _, needed = stats()
    compilations.clear()
    assert stats(max_steps=needed) == (rka.Status.SUCCESS, needed)
    assert stats(max_steps=needed - 1) == (rka.Status.TOO_MANY_STEPS, needed - 1)
    assert not compilations


class Pump:
    def ignores(self, t, y, k, i):
        return y + 3

    def reads(self, t, y, k, i):
        return y + 3 * i


@pytest.mark.parametrize(
    ("action", "total"),
    [
        (lambda t, y, k, i: y + 3, 9),
        (lambda t, y, k, i, amount=3: y + amount, 9),
        (rka.jit(lambda t, y, k, i: y + 3), 9),
        (Pump().ignores, 9),
        (Pump().reads, 9),
        (lambda t, y, i: y + [1, 2, 4][i], 7),
        (lambda t, y, k, i: y + sum(i for _ in range(2)), 6),
        (lambda t, y, k, i: y + locals()["i"], 3),
        (lambda t, y, *rest: y + rest[-1], 3),
        (partial(lambda scale, t, y, k, i: y + scale * i, 5), 15),
    ],
)
def test_an_action_gets_its_entry_however_it_reads_that(action, total):
    events = rka.Scheduled([0.2, 0.4, 0.6], action)
    solution = rka.solve(decay, (0, 1), Y0, 0.0, events=events, engine="native")
    assert_close(solution.y_final, Y0 + total, 1e-14)


@pytest.mark.parametrize("size", [2, 5000])
def test_room_for_more_fixed_steps_never_costs_a_second_forward_pass(monkeypatch, size):
    schedules = []
    monkeypatch.setattr(store, "Schedule", lambda *arguments: schedules.append(arguments))
    cost = rka.Cost(terminal=lambda t, y, k: np.sum(y))
    options = {"method": "euler", "dt": 0.01, "cost": cost, "engine": "native"}
    found = rka.sensitivities(decay, (0, 1), np.ones(size), 0.5, **options)
    assert_close(found.d_params, -size * 0.995**99, 1e-12)
    assert not schedules
