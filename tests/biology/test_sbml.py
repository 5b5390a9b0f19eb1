"""SBML models against closed forms, and files that must be refused."""

import subprocess
import sys

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rkadjoint as rka
from rkadjoint import sbml
from rkadjoint.sbml import files
from sbml_files import write_model

DECAY = {"species": {"A": 3.0}, "parameters": {"k": 0.5}, "reactions": [("A", "", "cell * k * A")]}
T = np.array([0.0, 0.7, 1.9, 3.3])


def simulated(folder, times=T, **model):
    return sbml.load(write_model(folder, **model)).simulate(times)


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_amounts_concentrations_and_constants(tmp_path, level):
    model = sbml.load(write_model(tmp_path, size=2.0, level=level, **DECAY))
    times = np.array([2.0, 0.0, 1.0, 2.0])
    run = model.simulate(times, {"k": 0.25})
    assert_allclose(run["A"], 3 * np.exp(-times / 4), rtol=1e-7)
    assert_allclose(run.amounts["A"], 2 * run.concentrations["A"])
    assert_allclose(run["r0"], run["A"] / 2)
    assert list(run["k"]) == [0.25] * 4 and model.params == {"cell": 2.0, "k": 0.5}


def test_a_tiny_concentration_is_as_accurate(tmp_path):
    run = simulated(tmp_path, **DECAY | {"species": {"A": 3e-15}})
    assert_allclose(run["A"], 3e-15 * np.exp(-T / 2), rtol=1e-6)


def test_a_growing_compartment_dilutes(tmp_path):
    more = {"parameters": {"k": 0.5, "slope": None}, "rules": {"slope": "rateOf(A)"}}
    run = simulated(tmp_path, rates={"cell": "1"}, **DECAY | more)
    assert_allclose(run.amounts["A"], 3 * np.exp(-T / 2), rtol=1e-7)
    assert_allclose(run["A"], run.amounts["A"] / (1 + T))
    assert_allclose(run["slope"], -run["A"] * (0.5 + 1 / (1 + T)))


def test_functions_local_parameters_and_conversion_factors(tmp_path):
    def edit(model):
        local = model.getReaction(0).getKineticLaw().createLocalParameter()
        local.setId("k")
        local.setValue(0.1)
        model.getSpecies("B").setConversionFactor("factor")

    run = simulated(
        tmp_path,
        species={"A": 0.0, "B": {"initialAmount": 0.0, "hasOnlySubstanceUnits": True}},
        parameters={"k": 7.0, "factor": 4.0},
        functions={"twice": "lambda(k, product(2, k))", "product": "lambda(a, b, a * b)"},
        initial={"A": "k - 4"},
        reactions=[("A", "B B", "piecewise(0, time < 1, twice(k) * A)")],
        edit=edit,
    )
    assert_allclose(run["A"], 3 * np.exp(-0.2 * np.maximum(T - 1, 0)), rtol=1e-7)
    assert_allclose(run["B"], 8 * (3 - run["A"]), atol=1e-9)


def test_the_functions_of_mathml(tmp_path):
    expected = {
        "log(2, 8 * x)": 2,
        "root(3, 16 * x)": 2,
        "arccoth(1 / x)": np.arctanh(0.5),
        "sech(x)": 1 / np.cosh(0.5),
        "factorial(8 * x)": 24,
        "rem(-7 * x, 2)": -1.5,
        "quotient(-7 * x, 2)": -1,
        "xor(x > 0, x > 0.1, x > 0.2) + (0 < x < 0.4)": 1,
        "piecewise(1, x > 1, 2, x, 3)": 2,
        "1 / (x - 0.5)": np.inf,
    }
    rules = {f"v{k}": formula for k, formula in enumerate(expected)}
    run = simulated(tmp_path, [0], parameters=dict.fromkeys(rules) | {"x": 0.5}, rules=rules)
    assert_allclose([run[name][0] for name in rules], list(expected.values()))


def test_the_gradient_through_a_repeating_event(tmp_path):
    model = sbml.load(write_model(tmp_path, events=[("A < 1", {"A": "3"})], **DECAY))
    found = rka.sensitivities(
        model.f, (0, 5), model.y0(), model.params, events=model.events, rtol=1e-10, atol=1e-12
    )
    assert_allclose(found.value, [27 * np.exp(-2.5)], rtol=1e-8)
    assert_allclose(found.d_params["k"], -5 * found.value, rtol=1e-7)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        pytest.param([("time >= 0", {"a": "5"})], [[1, 1], [2, 2]], id="true before the start"),
        pytest.param(
            [("time >= 0", {"a": "5"}, {"initialValue": False}), ("a > 4", {"b": "a + b"})],
            [[5, 5], [7, 7]],
            id="at the start",
        ),
        pytest.param([("time > 0", {"a": "5"})], [[1, 5], [2, 2]], id="just after the start"),
        pytest.param(
            [("b >= 7", {"a": "-a"}), ("a == 5", {"b": "7"}), ("time >= 2", {"a": "5"})],
            [[1, -5], [2, 7]],
            id="setting each other off",
        ),
        pytest.param(
            [("time >= 1", {"a": "5"}), ("a > 5", {"b": "0"})], [[1, 5], [2, 2]], id="not quite"
        ),
        pytest.param(
            [("time >= 1", {"a": "b"}), ("2 * time >= 2", {"b": "a"})],
            [[1, 2], [2, 1]],
            id="at one time",
        ),
        pytest.param(
            [
                (f"{n} * time >= {n} && a < 5", {"a": "a + 5"}, {"persistent": False})
                for n in (1, 2)
            ],
            [[1, 6], [2, 2]],
            id="cancelled",
        ),
        pytest.param(
            [("time > 1 && time < 1.001", {"a": "a + 1"}), ("time == 1.5", {"b": "time"})],
            [[1, 2], [2, 1.5]],
            id="brief",
        ),
    ],
)
def test_events(tmp_path, events, expected):
    run = simulated(tmp_path, [0, 2], parameters={"a": 1, "b": 2}, events=events)
    assert_allclose([run["a"], run["b"]], expected)


def test_a_strict_trigger_fires_on_leaving_a_value_that_an_event_has_set(tmp_path):
    events = [("time >= 1", {"x": "0"}), ("x > 0", {"count": "count + 1"})]
    model = {"parameters": {"x": -5, "count": 0}, "rates": {"x": "1"}, "events": events}
    assert list(simulated(tmp_path, [0.5, 2], **model)["count"]) == [0, 1]


def test_events_that_never_end_fail(tmp_path):
    events = [("a > 0", {"a": "-1"}, {"initialValue": False}), ("a < 0", {"a": "1"})]
    with pytest.raises(ValueError, match="set each other off without end"):
        simulated(tmp_path, parameters={"a": 1}, events=events)


def one(element):
    element.setMath(libsbml.parseL3Formula("1"))


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("delay", {"edit": lambda model: one(model.getEvent(0).createDelay())}),
        ("priority", {"edit": lambda model: one(model.getEvent(0).createPriority())}),
        ("algebraic", {"edit": lambda model: one(model.createAlgebraicRule())}),
        ("fast", {"edit": lambda model: model.getReaction(0).setFast(True), "level": (3, 1)}),
        ("delay", {"rules": {"k": "delay(A, 1)"}}),
        ("equality", {"events": [("A == 1 && time > 1", {"A": "3"})]}),
    ],
)
def test_what_is_refused_by_name(tmp_path, name, model):
    path = write_model(tmp_path, **DECAY | {"events": [("A < 1", {"A": "3"})]} | model)
    with pytest.raises(sbml.UnsupportedError, match=rf"model.xml, line \d+: .*{name}"):
        sbml.load(path)


DOUBLING = {"f0": "lambda(x, sin(x))"} | {
    f"f{k}": f"lambda(x, f{k - 1}(f{k - 1}(x)))" for k in range(1, 40)
}


@pytest.mark.parametrize(
    ("cause", "model"),
    [
        ("'q', which is not declared", {"rules": {"k": "q"}}),
        ("in a circle", {"rules": {"k": "r0"}}),
        ("both a rule and a reaction", {"rates": {"A": "1"}}),
        ("without end", {"functions": {"f": "lambda(x, g(x))", "g": "lambda(x, f(x))"}}),
        ("too large", {"functions": DOUBLING}),
        ("declared twice", {"parameters": {"k": 1, "A": 1}}),
        (r"no value for \['k'\]", {"parameters": {"k": None}}),
    ],
)
def test_an_invalid_model(tmp_path, cause, model):
    with pytest.raises(ValueError, match=f"model.xml.*{cause}"):
        simulated(tmp_path, **DECAY | model)


def with_law(folder, mathml):
    path = write_model(folder, **DECAY)
    path.write_text(path.read_text().replace("<ci> k </ci>", mathml))
    return path


def test_both_sides_of_the_limits(tmp_path, monkeypatch):
    def nested(depth):
        return with_law(tmp_path, "<apply><abs/>" * depth + "<cn>1</cn>" + "</apply>" * depth)

    def long(count):
        return with_law(tmp_path, f"<apply><plus/>{'<ci>k</ci>' * count}</apply>")

    assert sbml.load(nested(480)).simulate([0])["r0"] == 3
    assert sbml.load(long(1500)).simulate([0])["r0"] == 2250
    with pytest.raises(ValueError, match="nested too deeply"):
        sbml.load(nested(500))
    with pytest.raises(ValueError, match="too long"):
        sbml.load(long(5000))
    monkeypatch.setattr(files, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="too large"):
        sbml.load(long(2))


def test_entities_packages_and_urls_are_refused(tmp_path):
    path = write_model(tmp_path, **DECAY)
    text = path.read_text()
    path.write_text(text.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "x.txt">]><sbml'))
    with pytest.raises(ValueError, match="line 2: a DOCTYPE"):
        sbml.load(path)
    package = "http://www.sbml.org/sbml/level3/version1/comp/version1"
    path.write_text(text.replace("</model>", f'<listOfSubmodels xmlns="{package}"/></model>'))
    with pytest.raises(sbml.UnsupportedError, match="package 'comp'"):
        sbml.load(path)
    with pytest.raises(ValueError, match="nothing is fetched"):
        sbml.load(path.as_uri())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_as_an_editor_saves_it(tmp_path, encoding):
    path = write_model(tmp_path, **DECAY)
    text = "\n" + path.read_text().replace('id="k"', 'id="k" name="5 µg"')
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert sbml.load(path).params["k"] == 0.5


def test_without_the_extra(tmp_path):
    script = """
import sys
sys.modules["libsbml"] = None
from rkadjoint._command import main
for name in ("sbml", "petab"):
    try:
        __import__(f"rkadjoint.{name}")
    except ImportError as error:
        print(error, file=sys.stderr)
main(["simulate", "model.xml"])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count('pip install "rkadjoint[petab]"') == 3
