"""The code in the README and the manual runs, and prints what they say it does."""

import re
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

from asv_benchmarks import chart, pages
from frameworks import assert_close

PAGES = pages.with_code()
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


@cache
def run(name):
    return pages.run(PAGES[name])


def words_and_numbers(text):
    return NUMBER.sub(" ", text).split(), [float(x) for x in NUMBER.findall(text)]


@pytest.mark.parametrize("name", PAGES)
def test_the_code_runs_and_prints_what_the_page_says(name):
    for block, printed in zip(pages.blocks(PAGES[name]), run(name)[1], strict=True):
        assert block.picture is None or (pages.ROOT / "docs/figures" / block.picture).is_file()
        if block.output is not None:
            words, numbers = words_and_numbers(block.output)
            assert words_and_numbers(printed) == (words, pytest.approx(numbers, rel=0.01))


def test_the_standard_errors_of_the_fit_are_scipys():
    page = run("fitting")[0]

    def predicted(years, *x):
        problem = page["populations"], (0, 20), np.exp(x[4:])
        rates = dict(zip("abcd", np.exp(x[:4]), strict=True))
        return np.log(solve_ivp(*problem, t_eval=years, args=[rates], rtol=1e-10).y.T).ravel()

    ours = page["cycles"]
    data = np.log(page["pelts"]).ravel()
    best, covariance = curve_fit(predicted, np.arange(21), data, ours.x, epsfcn=1e-10)
    np.testing.assert_allclose(ours.x, best, rtol=1e-3)
    np.testing.assert_allclose(np.diag(ours.covariance), np.diag(covariance), rtol=1e-3)


def test_the_optimal_control_raises_the_pendulum_at_the_cost_that_it_claims():
    page, y = run("control")[0], np.zeros(2)
    levels, interval = page["best"].x, page["edges"][1]
    for level in levels:
        constant = np.full_like(levels, level)
        y = solve_ivp(page["pendulum"], (0, interval), y, args=(constant,), rtol=1e-10).y[:, -1]
    miss = np.sum((y - [np.pi, 0]) ** 2)
    assert miss < 1e-3
    assert_close(page["best"].fun, interval * np.sum(levels**2) + 100 * miss, 1e-4)


def test_the_manual_links_to_every_example_and_shows_every_figure():
    docs = pages.ROOT / "docs"
    text = "".join(page.read_text() for page in (pages.ROOT / "README.md", *docs.glob("*.md")))
    linked = {docs / name for name in re.findall(r"((?:examples|figures)/\w+\.\w+)\)", text)}
    assert linked == {*docs.glob("examples/*.py"), *docs.glob("figures/*")}


def test_the_readme_lists_the_losses_of_the_performance_page():
    found = chart.results(chart.PAGE.read_text())
    assert pages.generated(chart.README)["losses"] == chart.losses(found)


def test_a_measured_table_replaces_the_old_one_and_reaches_the_chart(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("## Races\n\n<!-- generated: race -->\nold\n<!-- end -->\n\nThe end.\n")
    rows = "| a | Hare | 0.5 |\n| b | Snail | 1.2e+03 |\n| c | Absent |  |"
    pages.fill(page, "race", f"| workload | peer | times quicker |\n|---|---|---|\n{rows}")
    assert "old" not in page.read_text() and page.read_text().endswith("The end.\n")
    found = chart.results(page.read_text())
    assert found == [("Races", "Hare", "a", 0.5), ("Races", "Snail", "b", 1200)]
    assert "Hare | 0.5" in chart.losses(found) and "Snail" not in chart.losses(found)
    chart.draw(found, tmp_path / "chart.png")
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")
