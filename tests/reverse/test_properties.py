"""Seeded property tests, with complex step through the frozen steps as the oracle."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import rkadjoint as rka
from frameworks import assert_close, to_numpy
from oracle import complex_step, frozen_solve
from rkadjoint import problems
from rkadjoint._methods.catalogue import METHODS, find_method

EXAMPLES = {"native": 16, "autograd": 60, "torch": 30, "jax": 6}


def examples(backend):
    return EXAMPLES[backend.name if backend.engine == "framework" else "native"]


def second_order(node):
    return rka.Tableau([[node]], [1 - 0.5 / node, 0.5 / node], b_embedded=[1, 0])


fractions = st.lists(
    st.sampled_from([0, 0.25, 0.5, 1]) | st.floats(0.01, 0.99).map(lambda x: round(x, 3)),
    max_size=4,
)
methods = st.sampled_from(METHODS) | st.floats(0.3, 1).map(second_order)


def test_random_spans_outputs_jumps_and_tableaus(backend):
    @settings(max_examples=examples(backend))
    @given(
        st.floats(-3, 3),
        st.floats(0.1, 2),
        st.booleans(),
        fractions,
        fractions,
        methods,
        st.sampled_from(["auto", 2]),
    )
    def check(t0, length, backwards, outputs, jumps, method, checkpoints):
        length *= -1 if backwards else 1
        t_eval, jumps = t0 + length * np.array([*sorted(outputs), 1]), t0 + length * np.array(jumps)

        def f(t, y, p, side=None):
            xp = rka.namespace(y)
            passed = sum(
                xp.where((t if side is None else side) > float(jump), 1.0, 0.0) for jump in jumps
            )
            return xp.stack([p[0] * y[1] * (1 + passed), xp.cos(t) - p[1] * xp.sin(y[0])])

        y0, params = np.array([0.4, -0.2]), np.array([0.9, 1.4])
        steps = (
            {"dt": 0.17} if find_method(method).b_embedded is None else {"rtol": 1e-3, "atol": 1e-4}
        )
        cost = rka.Cost(observed=lambda ts, ys, p: ys)
        options = {
            "t_eval": t_eval,
            "jumps": jumps,
            "method": method,
            "checkpoints": checkpoints,
            **steps,
        }
        result = rka.sensitivities(
            f, (t0, t0 + length), y0, params, cost=cost, backend=backend.name, **options
        )
        grid = to_numpy(result.solution.grid)
        assert set(jumps) <= set(grid)

        def frozen(y, p):
            """Step by step, each told which side of the jumps it is on."""
            found = {t0: y}
            for step in itertools.pairwise(grid):
                inside = [t for t in t_eval if min(step) < t < max(step)]
                y, ys = frozen_solve(
                    lambda t, y, p, s=step: f(t, y, p, np.mean(s)), method, step, y, p, inside
                )
                found |= {step[1]: y, **dict(zip(inside, ys, strict=True))}
            return np.array([found[t] for t in t_eval])

        assert_close(result.value, frozen(y0, params), 1e-11)
        assert_close(result.d_y0, complex_step(lambda y: frozen(y, params), y0), 1e-11)
        assert_close(result.d_params, complex_step(lambda p: frozen(y0 + 0j, p), params), 1e-11)

    check()


def test_lanes_backend_and_pullback_route_do_not_matter(backend):
    @settings(max_examples=examples(backend) // 2)
    @given(
        st.integers(1, 6),
        st.integers(0, 99),
        st.integers(1, 7),
        st.sampled_from(["deferred", "per_stage"]),
    )
    def check(size, seed, lanes, route):
        problem, wrt = problems.glv(size, seed), ("y0", "params")
        found = problem.sensitivities(backend=backend.name, lanes=lanes, _route=route, wrt=wrt)
        right = problem.sensitivities(wrt=wrt, _route="per_stage", engine="framework")
        assert_close((found.d_y0, found.d_params), (right.d_y0, right.d_params), 1e-11)

    check()
