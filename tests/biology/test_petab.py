"""PEtab problems against closed forms, and tables as people save them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from rkadjoint import petab
from rkadjoint.petab.infix import parse
from rkadjoint.sbml import UnsupportedError, terms
from sbml_files import TABLES, write_problem


def assert_matches(problem, reference):
    """Compare the value and the gradient with those of a closed form of `x`."""
    x = problem.nominal
    value, gradient = problem.value_and_grad(x)
    slopes = [(reference(x + step) - reference(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    assert_allclose([value, problem.value(x)], reference(x), rtol=1e-6)
    assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-7)


def test_conditions_overrides_and_transformations(tmp_path):
    path = write_problem(
        tmp_path,
        conditions="conditionId|A|B\nlow|NaN|gain\nhigh|3|",
        observables="""observableId|observableFormula|noiseFormula|observableTransformation
            a|observableParameter1_a * A|noiseParameter1_a|log10
            b|B|noise * (1 + b)|lin""",
        measurements="""observableId|simulationConditionId|time|measurement|observableParameters|noiseParameters
            a|low|1|1.0|gain|noise
            b|high|1|1.5||
            a|low|1|0.4|1.5|0.2
            a|high|0|2.5|1|noise
            b|low|2|3.0||""",
    )

    def predicted(x):
        left = np.exp(-(10 ** x[0]))
        return np.array([x[1] * left, 3 - 3 * left, 1.5 * left, 3, x[1] + 1 - left**2])

    def reference(x):
        y = predicted(x)
        noise = np.exp(x[2])
        widths = np.log(10) * np.array([noise, 0.2, noise])
        of_a = stats.lognorm.logpdf([1.0, 0.4, 2.5], widths, scale=y[[0, 2, 3]])
        of_b = stats.norm.logpdf([1.5, 3.0], y[[1, 4]], noise * (1 + y[[1, 4]]))
        return -of_a.sum() - of_b.sum()

    problem = petab.load(path)
    assert problem.names == ["k", "gain", "noise"]
    assert_allclose(problem.nominal, [np.log10(0.8), 2, np.log(0.3)])
    assert_allclose(problem.simulations(problem.nominal), predicted(problem.nominal), rtol=1e-7)
    assert_matches(problem, reference)
    assert len(problem._objective.predictor._current_batches().cohorts) == 1


def test_an_observable_with_no_value_where_it_is_not_measured_spoils_nothing(tmp_path):
    path = write_problem(
        tmp_path,
        observables="observableId|observableFormula|noiseFormula|observableTransformation\n"
        "a|gain * A|noise|lin\nb|gain * B|1|log",
        measurements="observableId|simulationConditionId|time|measurement\na|low|0|1\nb|low|1|1",
    )

    def reference(x):
        b = x[1] * (1 - np.exp(-(10 ** x[0])))
        return -stats.norm.logpdf(1, x[1], np.exp(x[2])) - stats.lognorm.logpdf(1, 1, scale=b)

    assert_matches(petab.load(path), reference)


def test_steady_states_and_laplace_noise_that_reads_the_state(tmp_path):
    path = write_problem(
        tmp_path,
        conditions="conditionId|back|B\nrest|gain|1\nkept|0.5|NaN\nreset|0.5|4",
        observables="observableId|observableFormula|noiseFormula|noiseDistribution\n"
        "a|A|noise * B|laplace",
        measurements="""observableId|preequilibrationConditionId|simulationConditionId|time|measurement
            a|rest|kept|0|1
            a|rest|kept|inf|1
            a|rest|reset|0|1
            a|rest|reset|inf|1""",
    )

    def reference(x):
        k = 10 ** x[0]
        rest = 2 * x[1] / (k + x[1])
        totals = np.array([2, 2, rest + 4, rest + 4])
        a = np.where([True, False, True, False], rest, totals * 0.5 / (k + 0.5))
        return -stats.laplace.logpdf(1, a, np.exp(x[2]) * (totals - a)).sum()

    assert_matches(petab.load(path), reference)


def test_an_estimated_time_of_an_event(tmp_path):
    model = {"parameters": {"k": 1, "back": 0, "gain": 0}}
    model["events"] = [("time >= 0.75 * gain", {"A": "A + 1"})]

    def reference(x):
        k = 10 ** x[0]
        a = [np.exp(-k), 3 * np.exp(-k), 3 * np.exp(-2 * k) + np.exp(-k * (2 - 0.75 * x[1]))]
        return -stats.norm.logpdf([1.0, 2.5, 1.5], x[1] * np.array(a), np.exp(x[2])).sum()

    assert_matches(petab.load(write_problem(tmp_path, model)), reference)


def with_prior(folder, purpose, kind):
    header, first, *others = TABLES["parameters"].splitlines()
    rows = [f"{header}|{purpose}PriorType|{purpose}PriorParameters", f"{first}|{kind}", *others]
    return petab.load(write_problem(folder, parameters="\n".join(rows)))


@pytest.mark.parametrize(
    ("kind", "density"),
    [
        ("uniform|0.5;2.5", 0.5),
        ("normal|0.5;2", stats.norm.pdf(0.8, 0.5, 2)),
        ("laplace|0.5;2", stats.laplace.pdf(0.8, 0.5, 2)),
        ("logNormal|0.5;2", stats.lognorm.pdf(0.8, 2, scale=np.exp(0.5))),
        ("logLaplace|0.5;2", stats.loglaplace.pdf(0.8, 0.5, scale=np.exp(0.5))),
        ("parameterScaleUniform|-2;2", 0.25),
        ("parameterScaleNormal|0.5;2", stats.norm.pdf(np.log10(0.8), 0.5, 2)),
        ("parameterScaleLaplace|0.5;2", stats.laplace.pdf(np.log10(0.8), 0.5, 2)),
    ],
)
def test_priors(tmp_path, kind, density):
    problem = with_prior(tmp_path, "objective", kind)
    assert_allclose(problem.value(problem.nominal) - problem.nll(problem.nominal), -np.log(density))


def test_starts_are_drawn_from_the_initialization_prior(tmp_path):
    result = with_prior(tmp_path, "initialization", "uniform|2;2.1").fit(starts=3, seed=0)
    guesses = sorted(10 ** start.guess[0] for start in result.starts)
    assert_allclose(guesses, [0.8, 2.05, 2.05], atol=0.05)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2 + 2**-1", -3.5),
        ("x^3^\N{NO-BREAK SPACE}x", 512),
        ("12 / x / 3 - 1 - .5e1", -4),
        ("log(exp(x)) + log(8, x) + log10(100) + ln(1)", 7),
        ("piecewise(1, x > 2 || !(x >= 2), max(x, 3)) * sign(-x)", -3),
    ],
)
def test_the_meaning_of_a_formula(text, value):
    assert parse(text, lambda name: terms.number(2)).value == pytest.approx(value)


def fingerprint(problem):
    data = [(x.name, list(x.times), list(x.data["signal"])) for x in problem.experiments]
    return data, problem.names, list(problem.nominal), problem.bounds.tolist()


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: f"Données\n\n{text}".replace("\t", ";").encode("cp1252"),
        lambda text: text.replace("\t", " , ").replace("\n", " \n,,\n").encode(),
    ],
)
def test_tables_as_people_save_them(tmp_path, save):
    path = write_problem(tmp_path)
    expected = fingerprint(petab.load(path))
    for table in tmp_path.glob("*.tsv"):
        table.write_bytes(save(table.read_text()))
    assert fingerprint(petab.load(path)) == expected


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("measurements", "2.5", "2,5", "row 3: measurement is '2,5'.*decimal point"),
        ("measurements", "2.5", "2|5", "row 3: a cell has no column"),
        ("measurements", "low", "lwo", "row 2: the condition 'lwo'"),
        ("measurements", "low|1", "low|-1", "row 2: time is -1"),
        ("measurements", "|time", "|when", "row 1: the column 'time' is missing"),
        ("parameters", "gain", "k", "row 3: the parameterId 'k' already stands"),
        ("parameters", "k|", "K|", "row 2: 'K' is neither in the model"),
        ("parameters", "0.01|100", "100|1", "row 2: lowerBound"),
        ("conditions", "|A", "|a", "the column 'a' is neither"),
        ("conditions", "|3", "|three", "row 3: 'three' is not in the table"),
        ("observables", "gain * A", "gain * C", "row 2: .*'C' is neither"),
        ("observables", "gain * A", "open('made', 'w')", "row 2: .*out of place"),
        ("observables", "gain * A", "A.real", "row 2: .*out of place"),
        ("observables", "gain * A", "(" * 200 + "A" + ")" * 200, "row 2: .*nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_named_with_its_file_and_row(tmp_path, table, old, new, message):
    path = write_problem(tmp_path, **{table: TABLES[table].replace(old, new)})
    with pytest.raises(ValueError, match=f"{table}.tsv, .*{message}"):
        petab.load(path)


@pytest.mark.parametrize(
    ("old", "new", "error", "message"),
    [
        (": 1", ": 2.0.0", UnsupportedError, "version 2"),
        ("[model.xml]", "[model.xml, model.xml]", UnsupportedError, "several"),
        ("[model.xml]", "['file:///model.xml']", ValueError, "nothing is fetched"),
        ("[model.xml]", "[" * 30 + "]" * 30, ValueError, "nested too deeply"),
        (": 1", ": !!python/object/apply:int [1]", ValueError, "no format_version"),
    ],
)
def test_an_index_that_is_refused(tmp_path, old, new, error, message):
    path = write_problem(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(error, match=message):
        petab.load(path)


def test_preequilibration_with_events_is_refused(tmp_path):
    path = write_problem(
        tmp_path,
        {"events": [("A < 0.5", {"A": "1"})]},
        measurements="observableId|preequilibrationConditionId|simulationConditionId|time|"
        "measurement\nsignal|low|high|1|1",
    )
    with pytest.raises(UnsupportedError, match="pre-equilibration of a model with events"):
        petab.load(path)
