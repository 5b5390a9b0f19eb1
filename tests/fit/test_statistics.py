"""Estimates, errors, profiles and bands, against closed forms, SciPy and published fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq, curve_fit, minimize

import rkadjoint as rka

TIMES = np.linspace(0, 4, 9)
DESIGN = np.column_stack([np.ones(9), TIMES])
LINE = 1 + 2 * TIMES + np.random.default_rng(0).normal(0, 0.5, 9)
DECAY = 5 * np.exp(-0.6 * TIMES) + np.random.default_rng(1).normal(0, 0.3, 9)
GUESS = {"start": 0.5, "k": 1.0}


def line(t, y, p):
    return p["k"] + 0 * y


def decay(t, y, p):
    return -p["k"] * y


def measured(data, times=TIMES, **options):
    return rka.Experiment(times, data, y0=lambda p: p["start"], **options)


def theophylline():
    """R's `Theoph`: Boeckmann, Sheiner and Beal (1994), with the data of R. Upton."""
    return rka.Experiment.from_table(
        pd.read_csv(Path(__file__).parents[2] / "docs/data/theophylline.csv"),
        time="time",
        data="concentration",
        by="subject",
        y0=lambda p: [p["dose"], 0],
        observe=lambda t, y, p: y[1] * p["ke"] / p["Cl"],
    )


def absorption(t, y, p):
    return [-p["ka"] * y[0], p["ka"] * y[0] - p["ke"] * y[1]]


def test_the_pooled_fit_of_theophylline_is_the_published_one():
    guesses = {"ke": 0.1, "ka": 1.0, "Cl": 0.05}
    params = {name: rka.Parameter(value, scale="log") for name, value in guesses.items()}
    result = rka.fit(absorption, theophylline(), params)
    assert result.success
    assert result.x == pytest.approx([-2.524, 0.399, -3.248], abs=5e-4)
    errors = [result.stderr[name] / result.params[name] for name in params]
    assert errors == pytest.approx([0.110, 0.118, 0.074], abs=5e-4)


def test_each_subjects_own_rates_are_those_of_its_own_fit():
    runs = theophylline()
    guesses = {"ke": 0.1, "ka": 1.0, "Cl": 0.05}
    params = {name: rka.Parameter(x, scale="log", each=True) for name, x in guesses.items()}
    result = rka.fit(absorption, runs, params)
    for k, run in enumerate(runs):

        def curve(t, ke, ka, Cl, dose=run.constants["dose"]):
            return dose * ke * ka / (Cl * (ka - ke)) * (np.exp(-ke * t) - np.exp(-ka * t))

        right = curve_fit(curve, run.times, run.data, [0.1, 1, 0.05], ftol=1e-14)[0]
        assert [result.params[name][k] for name in params] == pytest.approx(right, rel=1e-4)


def test_a_straight_line_has_the_exact_statistics_of_regression():
    result = rka.fit(line, measured(LINE), GUESS)
    estimates, (squares,), *_ = np.linalg.lstsq(DESIGN, LINE)
    covariance = squares / 7 * np.linalg.inv(DESIGN.T @ DESIGN)
    reach = stats.t(7).ppf(0.975)
    nll = -stats.norm(DESIGN @ estimates, np.sqrt(squares / 9)).logpdf(LINE).sum()
    np.testing.assert_allclose(result.x, estimates, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-6)
    assert (result.nll, result.aic) == pytest.approx((nll, 2 * nll + 6))
    assert result.sigma == pytest.approx(np.sqrt(squares / 7))
    interval = estimates[1] + np.array([-1, 1]) * reach * np.sqrt(covariance[1, 1])
    assert result.profile("k").interval == pytest.approx(interval, rel=1e-5)
    rows = np.array([[1, 10.0], [1, 0.3]])
    band = result.predict(0, [10, 0.3])
    right = rows @ estimates + reach * np.sqrt(np.diag(rows @ covariance @ rows.T))
    np.testing.assert_allclose(band.upper, right, rtol=1e-6)


@pytest.mark.parametrize("sigma", [None, 0.1 + 0.1 * TIMES], ids=["estimated", "given"])
def test_the_covariance_is_scipys(sigma):
    result = rka.fit(decay, measured(DECAY, sigma=sigma), GUESS)
    options = {"sigma": sigma, "absolute_sigma": sigma is not None, "ftol": 1e-14}
    right = curve_fit(lambda t, a, k: a * np.exp(-k * t), TIMES, DECAY, **options)
    np.testing.assert_allclose(result.x, right[0], rtol=1e-5)
    np.testing.assert_allclose(result.covariance, right[1], rtol=1e-4)


def test_a_fitted_sigma_has_its_closed_form():
    params = GUESS | {"s": rka.Parameter(30.0, scale="log")}
    result = rka.fit(line, measured(LINE, sigma=lambda m, p: p["s"]), params)
    sigma = np.sqrt(np.linalg.lstsq(DESIGN, LINE)[1][0] / 9)
    assert result.params["s"] == pytest.approx(sigma, rel=1e-5)
    assert result.stderr["s"] == pytest.approx(sigma / np.sqrt(18), rel=1e-5)
    right = sigma**2 * np.linalg.inv(DESIGN.T @ DESIGN)
    np.testing.assert_allclose(result.covariance[:2, :2], right, rtol=1e-4)


def test_proportional_noise_reaches_the_most_likely_values():
    params = GUESS | {"s": 0.5}
    result = rka.fit(line, measured(LINE, sigma=lambda m, p: p["s"] * m), params)

    def nll(x):
        return -stats.norm(DESIGN @ x[:2], x[2] * (DESIGN @ x[:2])).logpdf(LINE).sum()

    right = minimize(nll, [1, 2, 0.1], method="Nelder-Mead", options={"xatol": 1e-9})
    np.testing.assert_allclose(result.x, right.x, rtol=1e-4)
    assert result.nll == pytest.approx(right.fun)


def test_a_normal_prior_gives_the_conjugate_posterior():
    prior = stats.norm(1.5, 0.1)
    params = {"start": 0.5, "k": rka.Parameter(1.0, prior=lambda k: -prior.logpdf(k))}
    result = rka.fit(line, measured(LINE, sigma=0.5), params)
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / 0.25 + np.diag([0, 100]))
    mean = covariance @ (DESIGN.T @ LINE / 0.25 + [0, 150])
    np.testing.assert_allclose(result.x, mean, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-5)
    assert result.nll == pytest.approx(-stats.norm(DESIGN @ mean, 0.5).logpdf(LINE).sum(), rel=1e-6)
    right = stats.norm(mean[1], np.sqrt(covariance[1, 1])).interval(0.95)
    assert result.profile("k").interval == pytest.approx(right, rel=1e-5)


def test_poisson_counts_have_the_errors_of_a_generalised_linear_model():
    counts = np.random.default_rng(2).poisson(50 * np.exp(-0.6 * TIMES))
    experiment = measured(counts, likelihood=lambda m, d, p: -stats.poisson.logpmf(d, m))
    result = rka.fit(decay, experiment, {"start": rka.Parameter(5, scale="log"), "k": 3})
    design = DESIGN * [1, -1]
    means = np.exp(design @ result.x)
    assert result.success and design.T @ (counts - means) == pytest.approx([0, 0], abs=1e-3)
    right = np.linalg.inv(design.T @ (means[:, None] * design))
    np.testing.assert_allclose(result.covariance, right, rtol=1e-3)


def test_laplace_noise_finds_the_median_and_makes_up_no_error():
    experiment = measured(LINE, likelihood=lambda m, d, p: np.abs(m - d))
    result = rka.fit(line, experiment, {"start": 0.5, "k": rka.Parameter(0.0, fixed=True)})
    assert result.params["start"] == pytest.approx(np.median(LINE), abs=1e-5)
    assert np.isnan(result.stderr["start"]) and "Use profile" in str(result)


def test_a_curved_profile_is_that_of_the_closed_form():
    params = {"start": 1.0, "k": rka.Parameter(1.0, scale="log")}
    result = rka.fit(decay, measured(DECAY, sigma=1.5), params)

    def least(k):
        return np.linalg.lstsq(np.exp(-k * TIMES)[:, None], DECAY)[1][0] / (2 * 1.5**2)

    best = result.params["k"]
    level = least(best) + stats.chi2(1).ppf(0.95) / 2
    right = [brentq(lambda k: least(k) - level, best, end) for end in (1e-3, 20)]
    profile = result.profile(["k", "start"])["k"]
    assert profile.interval == pytest.approx(right, rel=1e-4)
    assert profile.nll - result.nll == pytest.approx(
        [least(k) - least(best) for k in profile.values], abs=1e-6
    )


def test_the_bands_and_intervals_cover_the_truth_95_times_in_100():
    generator = np.random.default_rng(3)
    times = np.array([0.7, 5.0])
    covered = []
    for _ in range(200):
        data = 5 * np.exp(-0.6 * TIMES[::2]) + generator.normal(0, 0.1, 5)
        result = rka.fit(decay, measured(data, TIMES[::2]), {"start": 5.0, "k": 0.6})
        band = result.predict(0, times)
        truth = 5 * np.exp(-0.6 * times)
        covered.append((band.lower < truth) & (truth < band.upper))
    # With three degrees of freedom, a normal quantile in place of Student's would cover 85%.
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.035)


def test_parameters_that_the_data_do_not_determine_are_named():
    params = {"start": 1.0, "a": 1.0, "b": rka.Parameter(0.5, scale="log"), "idle": 2.0}

    def product(t, y, p):
        return -p["a"] * p["b"] * y

    result = rka.fit(product, measured(DECAY), params)
    plain = rka.fit(decay, measured(DECAY), GUESS)
    assert result.success and result.undetermined == ["a", "b", "idle"]
    assert np.isnan([result.stderr[name] for name in result.undetermined]).all()
    assert result.stderr["start"] == pytest.approx(plain.stderr["start"], rel=1e-4)
    np.testing.assert_allclose(result.predict().upper, plain.predict().upper, rtol=1e-4)
    assert result.profile("b").interval == (0, np.inf)
    hidden = measured(np.full(9, np.nan), observe=lambda t, y, p: p["a"] * y)
    assert np.isnan(result.predict(hidden).upper).all()


def test_with_fewer_measurements_than_parameters_nothing_has_an_error():
    for sigma in (None, 0.1):
        result = rka.fit(decay, measured([2.0], [1.0], sigma=sigma), GUESS)
        assert result.undetermined == ["start", "k"] and np.isnan(result.covariance).all()
    exact = rka.fit(decay, measured([2.0, 1.0], [1.0, 2.0]), GUESS)
    assert exact.params["start"] == pytest.approx(4) and np.isnan(exact.covariance).all()


@pytest.mark.parametrize("guess", [1.0, 0.8], ids=["inside", "on the bound"])
@pytest.mark.parametrize("likelihood", [None, lambda m, d, p: (m - d) ** 2 / 2], ids=["", "own"])
def test_a_parameter_on_a_bound_is_named_and_the_others_are_as_if_it_were_fixed(guess, likelihood):
    experiment = measured(DECAY, sigma=None if likelihood else 1, likelihood=likelihood)
    result = rka.fit(decay, experiment, {"start": 1, "k": rka.Parameter(guess, bounds=(0.8, 3))})
    shape = np.exp(-0.8 * TIMES)
    assert result.success and result.at_bound == ["k"] and np.isnan(result.stderr["k"])
    assert result.params == pytest.approx(
        {"start": shape @ DECAY / (shape @ shape), "k": 0.8}, 1e-5
    )
    assert result.stderr["start"] == pytest.approx(1 / np.linalg.norm(shape), rel=1e-4)
    assert result.profile("k").interval[0] == 0.8 and "on its lower bound" in str(result)


def test_a_profile_that_finds_a_better_fit_says_so():
    def wave(t, y, p):
        return p["w"] * np.cos(p["w"] * t) + 0 * y

    experiment = rka.Experiment(TIMES, np.sin(3 * TIMES), y0=0, sigma=1.5)
    result = rka.fit(wave, experiment, {"w": rka.Parameter(1.0, bounds=(0, 5))})
    with pytest.warns(rka.AccuracyWarning, match="found a better fit"):
        result.profile("w")
