"""`time_limit` ends a solve that would take hours, and no other."""

import pytest

import rkadjoint as rka
from frameworks import to_numpy


def endless(backend):
    """A time limit that comes long before `max_steps`, for which JAX sets memory aside."""
    return {"max_steps": 3 * 10**7 if backend.engine == "native" else 3 * 10**6, "time_limit": 0.3}


def spring(t, y, w):
    return rka.namespace(y).stack([w * y[1], -w * y[0]])


def test_a_solve_ends_with_its_status(every_engine):
    y0 = every_engine.array([1.0, 0])
    with pytest.raises(rka.SolverError, match=r"time_limit=0\.3") as caught:
        rka.solve(spring, (0, 1), y0, 1e9, **endless(every_engine))
    assert caught.value.status is rka.Status.TIME_LIMIT
    assert 0 < caught.value.t < 1


def test_only_the_slow_member_of_a_batch_fails(backend):
    rates = backend.array([1e9, 1.0])
    sol = rka.solve(
        spring, (0, 1), [1.0, 0], rates, batch="params", throw=False, **endless(backend)
    )
    assert to_numpy(sol.status).tolist() == [rka.Status.TIME_LIMIT, rka.Status.SUCCESS]


@pytest.mark.parametrize("limit", [0, -1.0, float("nan"), "1", True])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises((TypeError, ValueError), match="time_limit"):
        rka.solve(spring, (0, 1), [1.0, 0], 1.0, time_limit=limit)
