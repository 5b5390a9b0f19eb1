"""A program's reductions, transpositions and searches, on both sides of their limits."""

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint._plan.planner import PLANS
from rkadjoint.backend import ArrayType, Buffer
from rkadjoint_native._adapter import ADAPTER
from rkadjoint_native._operation import PROGRAMS
from rkadjoint_native._program import namespace as xp
from rkadjoint_native._program.program import NumpyProgram

DOUBLE = np.dtype(float)


def compiled(function, *arrays):
    types = [ArrayType(array.shape, array.dtype) for array in arrays]
    program = NumpyProgram.trace(lambda values: (function(*values), None), types, DOUBLE)
    return program(arrays)[0]


def reductions(xp, x):
    return (
        xp.sum(x),
        xp.sum(x, axis=0),
        xp.max(x, axis=1),
        xp.sum(x > 0, axis=1),
        xp.any(x > 2, axis=1),
        xp.linalg.vector_norm(x),
        xp.matmul(x, x.mT),
        xp.reshape(x.mT, (-1,)),
    )


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (5, 7), (3, 15), (9, 16), (17, 29), (8, 64)])
def test_reductions_and_transpositions_of_any_shape(shape):
    x = np.random.default_rng(0).normal(size=shape)
    for found, right in zip(
        compiled(lambda x: reductions(xp, x), x), reductions(np, x), strict=True
    ):
        np.testing.assert_allclose(found, right, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("place", [0, 11, 18])
def test_nan_wins_a_maximum_in_any_partial_total(place):
    x = np.arange(19.0)
    x[place] = np.nan
    assert np.isnan(compiled(lambda x: (xp.max(x), xp.min(x)), x)).all()


def test_a_search_in_a_loop_may_jump_either_way():
    table = np.array([0.0, 1, 1, 2, 5])
    keys = np.array([1, 9, -1, 5, 0.5, np.nan, 2, 1, 0])

    def counts(table, keys):
        loops = ADAPTER.loops(DOUBLE, None, True)

        def search(k, _, found):
            return loops.write(found, k, xp.asarray([loops.count_up_to(table, keys[k])]))

        return (
            loops.each_block(0, keys.shape[0], search, Buffer(loops.empty(keys.shape))).content,
        )

    assert compiled(counts, table, keys)[0].tolist() == [(table <= key).sum() for key in keys]


@pytest.mark.parametrize("limit", ["LARGEST_LOCAL", "MOST_LOCAL_BYTES", "LONGEST_INLINED"])
def test_registers_and_inlining_change_no_bit(monkeypatch, limit):
    def derivatives():
        def f(t, y, p):
            return [y[0] * (p[0] - p[1] * y[1]), y[1] * (y[0] - p[2])]

        options = {"t_eval": [0.0, 0.3, 1.0], "cost": "ys", "wrt": "params", "engine": "native"}
        return rka.sensitivities(f, (0, 1), np.ones(2), np.array([1.5, 1, 3]), **options).d_params

    usual = derivatives()
    monkeypatch.setattr(f"rkadjoint_native.policy.{limit}", 0)
    monkeypatch.setattr(PROGRAMS, "items", type(PROGRAMS.items)())
    PLANS.clear()
    assert_close(derivatives(), usual, 0)
