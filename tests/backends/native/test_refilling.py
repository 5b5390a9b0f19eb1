"""Slots whose members have finished take new ones, and no member's result shows it."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint.backend import ArrayType
from rkadjoint_native import policy
from rkadjoint_native._loops import NativeLoops
from rkadjoint_native._program import namespace
from rkadjoint_native._program.batch import NumpyBatchProgram
from rkadjoint_native._program.carried import Variable
from rkadjoint_native._program.code import current
from rkadjoint_native._program.members import SideBySide
from rkadjoint_native._program.values import number

WIDTH = 8
REAL = np.dtype(float)


def rounds_taken(monkeypatch, lengths, is_swept):
    """Run loops of these lengths on one thread, and count the rounds of all slots together."""
    monkeypatch.setattr("rkadjoint_native._llvm.host.usable_cores", lambda: 1)

    def function(operands):
        loops = NativeLoops.__new__(NativeLoops)
        code = current()
        with code.inserting(code.prologue):
            rounds = Variable.holding(number(0)), Variable.holding(number(0))

        def counted(loop, change):
            def body(position):
                rounds[loop].store(rounds[loop].load() + 1)
                return position + change

            return body

        length = operands[0][0]
        reached = loops.while_stepping(lambda x: x < length, counted(0, 1), 0.0)
        if is_swept:
            loops.while_stepping(lambda x: x > 0, counted(1, -1), reached)
        return (namespace.asarray([reached, *(counter.load() for counter in rounds)]),)

    program = NumpyBatchProgram(function, [ArrayType((1,), REAL)], REAL, SideBySide(WIDTH, (True,)))
    (results,) = program([lengths[:, None]], [True])
    np.testing.assert_array_equal(results[:, 0], lengths)
    return results[:, 1:].max(axis=0)


def mixed_lengths():
    return np.round(50 * 100 ** np.random.default_rng(0).random(1003))


def in_groups(lengths):
    """The rounds that it takes if each group waits for its slowest."""
    return np.maximum.reduceat(lengths, np.arange(0, len(lengths), WIDTH)).sum()


def test_a_mixed_ensemble_does_not_wait_for_its_slowest(monkeypatch):
    lengths = mixed_lengths()
    least = lengths.sum() / WIDTH
    assert in_groups(lengths) > 2.5 * least
    assert rounds_taken(monkeypatch, lengths, is_swept=False)[0] < 1.3 * least


def test_members_are_swept_beside_others_of_their_length(monkeypatch):
    lengths = mixed_lengths()
    least = lengths.sum() / WIDTH
    forwards, backwards = rounds_taken(monkeypatch, lengths, is_swept=True)
    assert forwards < 2.4 * least
    assert backwards < 1.1 * least


@pytest.mark.parametrize("is_swept", [False, True])
def test_members_that_are_alike_stay_together(monkeypatch, is_swept):
    lengths = np.random.default_rng(0).integers(90, 110, 1003).astype(float)
    assert rounds_taken(monkeypatch, lengths, is_swept)[0] == in_groups(lengths)


def test_slots_wait_for_as_long_as_the_policy_says(monkeypatch):
    monkeypatch.setattr(policy, "IDLE_SHARE", 1e6)
    lengths = mixed_lengths()
    assert rounds_taken(monkeypatch, lengths, is_swept=True).tolist() == [in_groups(lengths)] * 2


def swinging(t, y, p):
    return [y[1], -p[0] * np.sin(y[0]) - 0.1 * (1 + y[1] ** 2) ** p[1] * y[1]]


SEEN = rka.Cost(observed=lambda ts, ys, p: np.sum(ys**2))
DOSES = rka.Scheduled([0.0, 1.0], lambda t, y, p, i: [y[0] + 0.1, y[1]])
STOP = rka.Event(lambda t, y, p: y[0] + 0.5, terminal=True)

CASES = {
    "uneven_outputs": {"t_eval": np.r_[0, np.geomspace(1e-3, 3, 50)]},
    "events": {"t_eval": np.linspace(0, 3, 40), "events": [DOSES, STOP]},
    "turns": {"method": "auto"},
    "stiff": {"method": "rodas5p", "t_eval": [1.0, 2.0]},
    "adjoint": {"t_eval": np.linspace(0, 3, 40), "cost": SEEN, "mode": "adjoint"},
}


@pytest.mark.parametrize("case", CASES)
def test_a_member_has_the_same_bits_among_any_neighbours(monkeypatch, case):
    monkeypatch.setattr(
        "rkadjoint_native._operation.best_width", lambda members: WIDTH if members > 1 else 1
    )
    options = {"engine": "native", "throw": False, "rtol": 1e-8, **CASES[case]}

    def results(params, **batch):
        if "cost" not in options:
            solution = rka.solve(swinging, (0, 3), [1.0, 0.0], params, **options, **batch)
            values = solution.y_final if solution.ys is None else solution.ys
        else:
            found = rka.sensitivities(swinging, (0, 3), [1.0, 0.0], params, **options, **batch)
            solution, values = found.solution, found.d_params
        return values, solution.stats.accepted, solution.status, solution.grid

    random = np.random.default_rng(0)
    params = np.c_[10 ** random.uniform(-1, 3.5, 61), random.choice([0.5, 0.7, 1], 61)]
    params[5, 0] = 1e300
    shuffled = results(params, batch="params")
    order = np.argsort(params[:, 0])
    for mixed, alike in zip(shuffled, results(params[order], batch="params"), strict=True):
        np.testing.assert_array_equal(mixed[order], alike)
    for member in (0, 6, 33, 60):
        values, accepted, _, grid = results(params[member])
        assert accepted == shuffled[1][member]
        np.testing.assert_allclose(shuffled[0][member], values, rtol=1e-6, atol=1e-8)
        assert_close(shuffled[3][member, : len(grid)], grid, 1e-4)
        assert (shuffled[3][member, len(grid) :] == shuffled[3][member, len(grid) - 1]).all()
