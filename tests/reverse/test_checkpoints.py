"""Checkpoint policies, lanes, workers and progress: none changes the gradient."""

import errno
import gc
import io
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from math import comb

import jax
import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from models import PARAMS, SPAN, Y0, decay, observed, pendulum
from rkadjoint import _memory, problems
from rkadjoint._contract.registry import load
from rkadjoint._methods.method import Step
from rkadjoint._reverse.checkpoints.schedule import NOWHERE, Schedule

OPTIONS = {
    "cost": rka.Cost(observed=observed),
    "t_eval": [0.3, 1.0, 1.7],
    "jumps": [0.8],
    "rtol": 1e-9,
}


def derivatives(backend, f=pendulum, **options):
    result = rka.sensitivities(f, SPAN, Y0, PARAMS, backend=backend, **OPTIONS, **options)
    return result.d_y0, result.d_params


def recomputed_steps(length, slots, known):
    """Run the plan alone, checking that it only ever restores what it stored."""
    schedule = Schedule(
        load("autograd").loops(np.dtype(float), None, False), slots, length if known else None
    )
    plan, stored, cost = schedule.begin(), {}, 0
    for step in range(length):
        plan, slot = schedule.place(plan, step)
        stored[slot] = step
    # The state of the last step is still in hand.
    for step in reversed(range(length - 1)):
        plan, start, slot = schedule.latest(plan, step)
        assert stored[slot] == start <= step
        while start < step:
            stop = schedule.next_stop(plan, start, step)
            plan, slot = schedule.hold(plan, stop, step)
            stored[slot], cost, start = stop, cost + stop - start, stop
    assert stored.keys() <= {NOWHERE, *range(slots)}
    return cost


def test_a_decision_rewrites_a_few_rows_however_much_room_there_is(monkeypatch):
    loops = load("autograd").loops(np.dtype(float), None, False)
    written = []
    write = loops.write

    def counted(buffer, start, block):
        written.append(len(block))
        return write(buffer, start, block)

    monkeypatch.setattr(loops, "write", counted)
    schedule = Schedule(loops, 500, None)
    held = schedule.begin()
    for step in range(2000):
        held, _ = schedule.place(held, step)
    assert 0 < sum(written) <= 5 * 1500


def binomial_optimum(length, slots):
    """Griewank and Walther's least number of forward steps, the first pass included."""
    repetitions = next(r for r in range(length + 1) if comb(slots + r, slots) >= length)
    return repetitions * length - comb(slots + repetitions, slots + 1)


@pytest.mark.parametrize("slots", [1, 2, 3, 5, 10, 20, 50])
def test_the_schedule_is_optimal_or_near_it(slots):
    for length in [*range(1, 70), 100, 232, 500, *[2000] * (slots > 2)]:
        optimum, first_pass = binomial_optimum(length, slots), length - 1
        assert first_pass + recomputed_steps(length, slots, True) == optimum
        assert first_pass + recomputed_steps(length, slots, False) <= 1.5 * optimum


@pytest.mark.parametrize("policy", ["stages", "steps", 1, 4])
@pytest.mark.parametrize("steps", [{}, {"dt": 0.1}], ids=["adaptive", "fixed"])
def test_every_policy_gives_the_same_gradient(backend, policy, steps):
    assert_close(
        derivatives(backend.name, checkpoints=policy, **steps),
        derivatives(backend.name, **steps),
        1e-12,
    )


@pytest.mark.parametrize("policy", ["auto", "stages"])
def test_a_policy_degrades_when_its_budget_runs_out(backend, monkeypatch, policy):
    right = derivatives(backend.name)
    monkeypatch.setattr(_memory, "STAGE_BUDGET", 1000 if backend.name == "jax" else 200_000)
    monkeypatch.setattr(_memory, "STATE_BUDGET", 1000)
    assert_close(
        derivatives(backend.name, lambda t, y, p: pendulum(t, y, p), checkpoints=policy, lanes=1),
        right,
        1e-12,
    )


def test_a_spent_tape_is_integrated_again(eager):
    found = eager.jacobian(
        lambda p: rka.solve(pendulum, SPAN, Y0, p, checkpoints=2).y_final, PARAMS
    )
    assert_close(found, rka.sensitivities(pendulum, SPAN, Y0, PARAMS).d_params, 1e-12)


def test_memory_does_not_grow_with_the_steps():
    def peak(steps):
        tracemalloc.start()
        options = {"checkpoints": 8, "max_step": 1 / steps, "engine": "framework"}
        cost = rka.Cost(terminal=lambda y0, y, k: y[0])
        rka.sensitivities(decay, (0, 1), np.ones(20_000), 1.0, cost=cost, **options)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2)  # The first call imports modules.
    assert peak(200) - peak(20) < 2 * 160_000


def test_a_trajectory_is_freed_without_the_garbage_collector(eager):
    def stored_steps():
        return sum(type(x) is Step for x in gc.get_objects())

    gc.collect()
    before = stored_steps()
    gc.disable()
    try:
        eager.grad(lambda k: rka.solve(decay, (0, 1), 1.0, k, max_step=0.1).y_final, 1.0)
        assert stored_steps() == before
    finally:
        gc.enable()


@pytest.fixture
def scratch_files(monkeypatch):
    opened, real = [], tempfile.TemporaryFile
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **options: opened.append(real(**options)) or opened[-1]
    )
    return opened


def test_disk_checkpoints(eager, tmp_path, scratch_files):
    assert_close(
        derivatives(eager.name, checkpoints=rka.Disk(tmp_path), lanes=1, workers=2),
        derivatives(eager.name),
        1e-12,
    )
    found = eager.grad(
        lambda k: rka.solve(decay, (0, 1), 1.0, k, checkpoints=rka.Disk(tmp_path)).y_final, 1.0
    )
    assert_close(found, -1 / np.e, 1e-5)
    assert [file.closed for file in scratch_files] == [True, True]
    assert not list(tmp_path.iterdir())


def test_disk_checkpoints_are_removed_after_an_interrupt(eager, tmp_path, scratch_files):
    def interrupted(t, y, p):
        if t > 1:
            raise KeyboardInterrupt
        return pendulum(t, y, p)

    with pytest.raises(KeyboardInterrupt):
        derivatives(eager.name, interrupted, checkpoints=rka.Disk(tmp_path))
    assert [file.closed for file in scratch_files] == [True]
    assert not list(tmp_path.iterdir())


def test_a_full_disk_a_missing_folder_and_jax(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="folder does not exist"):
        derivatives("autograd", checkpoints=rka.Disk(tmp_path / "missing"))
    with pytest.raises(ValueError, match=r"cannot write files.*number of states"):
        derivatives("jax", checkpoints=rka.Disk(tmp_path))

    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: Full())
    with pytest.raises(OSError, match=r"Cannot write checkpoints.*No space left.*Free some space"):
        derivatives("autograd", checkpoints=rka.Disk(tmp_path))


@pytest.mark.parametrize(
    "options",
    [
        {"lanes": 2, "workers": 2},
        {"lanes": 3, "workers": 2, "checkpoints": 3, "_route": "deferred"},
        {"workers": 3, "mode": "tangent"},
    ],
    ids=str,
)
def test_workers(backend, options):
    problem = problems.glv(7)
    assert_close(
        problem.sensitivities(backend=backend.name, **options).d_params,
        problem.sensitivities().d_params,
        1e-11,
    )


def test_the_default_lanes_shrink_to_the_budget(eager, monkeypatch):
    adapter, seen, problem = load(eager.name), set(), problems.glv(8)
    right, map_lanes = problem.sensitivities().d_params, adapter.map_lanes
    monkeypatch.setattr(_memory, "LANE_BUDGET", 10_000)
    monkeypatch.setattr(
        adapter, "map_lanes", lambda f, bars: seen.add(bars.shape[0]) or map_lanes(f, bars)
    )
    assert_close(
        problem.sensitivities(backend=eager.name, error_control="state").d_params, right, 1e-11
    )
    assert seen == {3}


def test_calls_from_several_threads(backend):
    rates = np.linspace(0.5, 2, 12)

    def slope(rate):
        return float(rka.sensitivities(decay, (0, 1), backend.array([1.0, 2.0]), rate).d_params[0])

    with ThreadPoolExecutor(4) as pool:
        assert_close(np.array(list(pool.map(slope, rates))), -np.exp(-rates), 1e-5)


def test_progress_shows_both_passes(backend, capfd):
    right = derivatives(backend.name)
    assert capfd.readouterr().err == ""
    assert_close(derivatives(backend.name, progress=True), right, 1e-12)
    jax.effects_barrier()
    shown = capfd.readouterr().err
    assert "forward: 100%" in shown
    assert "reverse: 100%" in shown
