"""The values and derivatives of a `Likelihood`, against closed forms."""

import math

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy.special import gammaln
from scipy import stats

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint._fit import objective

TIMES = np.array([3.0, 0.5, 2.0, 0.5, 0.0, 1.0])
"""Unsorted, with a repeat and the start."""
COUNTS = np.array([1.0, 7.0, np.nan, 6.0, 11.0, 4.0])
MEASURED = ~np.isnan(COUNTS)


def decay(t, y, p):
    dy = np.zeros(1)
    dy[0] = -math.exp(math.log(p["k"])) * y[0]
    return dy


def normal_nll(prediction, data, sigma):
    return anp.sum(0.5 * ((prediction - data) / sigma) ** 2 + anp.log(sigma * (2 * np.pi) ** 0.5))


@pytest.fixture(params=["tangent", "adjoint"])
def check(request, monkeypatch):
    """Compares a likelihood with a closed form of `x`, by each way to its gradient."""
    monkeypatch.setattr(
        objective, "MOST_TANGENT_LANES", 10**6 if request.param == "tangent" else -1
    )

    def check(likelihood, closed_form):
        x = likelihood.nominal * 1.1 + 0.01
        right = autograd.value_and_grad(closed_form)(x)
        assert_close(likelihood.value_and_grad(x), right, 1e-6)
        assert likelihood.value(x) == pytest.approx(right[0], rel=1e-6)

    return check


def estimated(m, d, s):
    return normal_nll(m, d, anp.sqrt(anp.mean((m - d) ** 2)))


NOISES = {
    "estimated": ({}, estimated),
    "number": ({"sigma": 0.5}, lambda m, d, s: normal_nll(m, d, 0.5 + 0 * d)),
    "array": ({"sigma": 1 + TIMES}, lambda m, d, s: normal_nll(m, d, 1 + TIMES[MEASURED])),
    "pointwise": (
        {"sigma": lambda m, p: 0.1 + p["s"] * m},
        lambda m, d, s: normal_nll(m, d, 0.1 + s * m),
    ),
    "coupled": (
        {"sigma": lambda m, p: p["s"] * m.max()},
        lambda m, d, s: normal_nll(m, d, s * anp.max(m) + 0 * d),
    ),
    "poisson": (
        {"likelihood": lambda m, d, p: -stats.poisson.logpmf(d, m + p["s"])},
        lambda m, d, s: anp.sum(m + s - d * anp.log(m + s) + gammaln(d + 1)),
    ),
    "laplace, summed": (
        {"likelihood": lambda m, d, p: -stats.laplace.logpdf(d, m, p["s"]).sum()},
        lambda m, d, s: anp.sum(anp.abs(m - d) / s + anp.log(2 * s)),
    ),
}


@pytest.mark.parametrize("noise", NOISES)
def test_each_kind_of_noise_with_scales_and_a_prior(check, noise):
    options, nll = NOISES[noise]
    experiment = rka.Experiment(TIMES, COUNTS, y0=lambda p: [p["start"]], **options)
    prior = stats.norm(9, 2)
    params = {
        "k": rka.Parameter(0.7, scale="log10"),
        "start": rka.Parameter(10, prior=lambda value: -prior.logpdf(value)),
        "s": rka.Parameter(0.3, scale="log"),
    }

    def closed_form(x):
        m = x[1] * anp.exp(-(10 ** x[0]) * TIMES[MEASURED])
        return nll(m, COUNTS[MEASURED], anp.exp(x[2])) + normal_nll(x[1], 9, 2.0)

    likelihood = rka.Likelihood(decay, experiment, params)
    check(likelihood, closed_form)
    x = likelihood.nominal
    assert likelihood.value(x) - likelihood.nll(x) == pytest.approx(-prior.logpdf(10))


def test_the_vector_and_the_residuals():
    experiments = [
        rka.Experiment(TIMES, COUNTS, y0=[9], sigma=lambda m, p: p["s"][1] * m, name="a"),
        rka.Experiment([1.0], [2.0], y0=[5], name="b"),
    ]
    params = {
        "k": rka.Parameter([0.5, 0.8], each=True, scale="log", bounds=(0, 2)),
        "unused": rka.Parameter(3, fixed=True),
        "s": rka.Parameter([1.0, 0.2], bounds=(None, 4)),
    }
    likelihood = rka.Likelihood(decay, experiments, params)
    assert likelihood.names == ["k[a]", "k[b]", "s[0]", "s[1]"]
    assert likelihood.nominal == pytest.approx([np.log(0.5), np.log(0.8), 1, 0.2])
    assert likelihood.bounds.tolist() == [[-np.inf, np.log(2)]] * 2 + [[-np.inf, 4]] * 2

    def residuals(x):
        m = 9 * anp.exp(-anp.exp(x[0]) * TIMES[MEASURED])
        other = 5 * anp.exp(-anp.exp(x[1:2])) - 2
        return anp.concatenate([(m - COUNTS[MEASURED]) / (x[3] * m), other])

    beyond_the_bounds = np.array([0.8, -1.0, 5.0, 0.3])
    assert_close(likelihood.residuals(beyond_the_bounds), residuals(beyond_the_bounds), 1e-7)
    right = autograd.jacobian(residuals)(beyond_the_bounds)
    assert_close(likelihood.jacobian(beyond_the_bounds), right, 1e-7)
    first, second = likelihood.predictions(likelihood.nominal)
    assert_close([first, second], [9 * np.exp(-0.5 * TIMES), 5 * np.exp([-0.8])], 1e-7)


def test_a_dict_state_named_observables_and_constants_that_stand_for_parameters(check):
    def f(t, y, p):
        return {"a": -p["rate"] * y["a"], "b": p["rate"] * y["a"][0] * p["gain"]}

    def observe(t, y, p):
        return {"b": y["b"] * (p["late"] if t > 1.5 else 1), "unmeasured": t, "a": y["a"]}

    params = {"slow": rka.Parameter(0.3), "quick": rka.Parameter(1.2), "late": 2.0, "gain": 1.5}
    rates = [params["slow"], params["quick"], 0.7, params["slow"]]
    times = [TIMES[: 3 + k] for k in range(4)]
    experiments = [
        rka.Experiment(
            own,
            {"a": np.ones((len(own), 2)), "b": np.where(own == 2, np.nan, 1)},
            y0={"a": [1, 2], "b": 0},
            observe=observe,
            sigma={"a": 2, "b": 0.5},
            constants={"rate": rate},
        )
        for own, rate in zip(times, rates, strict=True)
    ]

    def closed_form(x):
        total = 0
        for t, rate in zip(times, [x[0], x[1], 0.7, x[0]], strict=True):
            left = anp.exp(-rate * t)
            b = (x[3] * (1 - left) * (1 + (t > 1.5) * (x[2] - 1)))[t != 2]
            total += normal_nll(anp.outer(left, np.array([1, 2])), 1, np.full((len(t), 2), 2.0))
            total += normal_nll(b, 1, np.full(len(b), 0.5))
        return total

    check(rka.Likelihood(f, experiments, params), closed_form)


def test_doses_with_a_fitted_time_and_a_late_start(check):
    doses = rka.Scheduled(
        lambda p: [1.0, p["second"]], lambda t, y, p, i: y + p["amounts"][i] * p["share"]
    )
    times = np.array([1.0, 2.0, 4.0])
    experiments = [
        rka.Experiment(
            times,
            np.ones(3),
            y0=lambda p: p["y0"],
            t0=1,
            sigma=1,
            events=doses,
            constants={"share": share},
        )
        for share in (1, 3)
    ]
    params = {"k": 0.5, "y0": 2.0, "second": 2.5, "amounts": [1.0, 4.0]}

    def closed_form(x):
        k, y0, second, first_amount, second_amount = x
        early = anp.exp(-k * (times - 1))
        late = anp.exp(-k * (times - second)) * (times > 3)
        levels = [y0 * early + s * (first_amount * early + second_amount * late) for s in (1, 3)]
        return normal_nll(anp.concatenate(levels), 1, np.ones(6))

    check(rka.Likelihood(lambda t, y, p: -p["k"] * y, experiments, params), closed_form)


def test_a_start_at_rest_and_a_measurement_at_rest(check):
    def exchange(t, y, p):
        flux = p["on"] * p["signal"] * y[0] - p["off"] * y[1]
        return [-flux, flux]

    times = np.array([np.inf, 0, 0.3])
    signals = [(1.0, 2.0), (1.0, 5.0), (0.5, 0.1)]
    experiments = [
        rka.Experiment(
            times,
            [1.0, 0.5, 0.7],
            y0=lambda p: [p["total"], 0],
            observe=lambda t, y, p: y[1],
            sigma=0.1,
            constants={"signal": signal},
            settle={"signal": before},
        )
        for before, signal in signals
    ]

    def closed_form(x):
        on, off, total = x
        nll = 0
        for before, signal in signals:
            start, end = (total * on * s / (on * s + off) for s in (before, signal))
            on_the_way = end + (start - end) * anp.exp(-(on * signal + off) * 0.3)
            levels = anp.array([end, start, on_the_way])
            nll += normal_nll(levels, np.array([1.0, 0.5, 0.7]), np.full(3, 0.1))
        return nll

    check(rka.Likelihood(exchange, experiments, {"on": 0.8, "off": 0.4, "total": 2}), closed_form)


def test_a_parameter_that_only_a_later_branch_reads_has_its_derivative(check):
    def f(t, y, p):
        return -y * (p.get("late", 0) if t > 1 else {**p["early"]}[p["arm"]])

    experiments = [
        rka.Experiment([2.0], [0.1], y0=1, sigma=1, constants={"arm": arm, "early": {arm: rate}})
        for arm, rate in [("x", 0.5), ("y", 0.2)]
    ]

    def closed_form(x):
        return normal_nll(anp.exp(-x[0] - np.array([0.5, 0.2])), 0.1, np.ones(2))

    check(rka.Likelihood(f, experiments, {"late": 1.0}), closed_form)


def test_integer_constants_may_be_indices_and_counts(check):
    def f(t, y, p):
        return -y * sum(p["k"][p["first"] + i] for i in range(p["count"]))

    experiments = [
        rka.Experiment([1.0], [0.1], y0=1, sigma=1, constants={"first": first, "count": count})
        for first, count in [(0, 2), (1, 1)]
    ]
    likelihood = rka.Likelihood(f, experiments, {"k": [0.5, 0.2]})
    check(likelihood, lambda x: normal_nll(anp.exp(-anp.array([sum(x), x[1]])), 0.1, np.ones(2)))


def test_a_model_that_unpacks_p(check):
    def rate(k, power):
        return k**power

    experiment = rka.Experiment([1.0], [0.1], y0=1, sigma=1)
    likelihood = rka.Likelihood(lambda t, y, p: -rate(**p) * y, experiment, {"k": 2, "power": 0.5})
    check(likelihood, lambda x: normal_nll(anp.exp(-(x[0] ** x[1])), 0.1, 1.0))


def test_many_experiments_are_one_batch_that_is_recorded_once(monkeypatch):
    batches, recordings = [], []
    original = rka.sensitivities

    def counting(f, t_span, y0, *arguments, **options):
        batches.append(np.shape(y0))
        return original(f, t_span, y0, *arguments, **options)

    def f(t, y, p, note=recordings.append):
        note(None)
        return [-p["k"] * y[0] / p["weight"]]

    experiments = [
        rka.Experiment(
            np.arange(1 + k % 3),
            np.ones(1 + k % 3),
            y0=lambda p: [p["dose"]],
            observe=lambda t, y, p: y[0] / p["V"],
            constants={"dose": k, "weight": 60.0 + k, "label": f"patient {k}"},
        )
        for k in range(120)
    ]
    likelihood = rka.Likelihood(f, experiments, {"k": rka.Parameter(5.0, each=True), "V": 2})
    likelihood.jacobian(likelihood.nominal)
    recordings.clear()
    monkeypatch.setattr(rka, "sensitivities", counting)
    jacobian = likelihood.jacobian(likelihood.nominal + 1)
    assert batches == [(120, 1), ()] and not recordings
    assert jacobian[-1, -2] == pytest.approx(-2 / 179 * 119 / 3 * np.exp(-12 / 179))


def test_a_failed_solve_has_an_infinite_value():
    experiment = rka.Experiment([2.0], [1.0], y0=1, sigma=1, name="dish")
    likelihood = rka.Likelihood(lambda t, y, p: p["k"] * y**2, experiment, {"k": 0.1})
    assert likelihood.value([1.0]) == likelihood.value_and_grad([1.0])[0] == np.inf
    assert (
        np.isnan(likelihood.residuals([1.0])).all() and np.isnan(likelihood.jacobian([1.0])).all()
    )
    with pytest.raises(rka.SolverError, match="Experiment dish failed"):
        likelihood.predictions([1.0])


def test_with_nothing_free_it_is_a_number():
    experiment = rka.Experiment([1.0], [0.5], y0=[1], sigma=2)
    likelihood = rka.Likelihood(decay, experiment, {"k": rka.Parameter(1, fixed=True)})
    assert likelihood.nll([]) == pytest.approx(normal_nll(np.exp(-1), 0.5, 2.0))
    assert likelihood.fit().params == {"k": 1}
