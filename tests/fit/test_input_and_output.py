"""Tables of data, the errors for bad input, and what a fit prints and draws."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import rkadjoint as rka

TABLE = pd.DataFrame(
    {
        "dish.no": ["b", "a", "b", "a", "b", "a"],
        "t (h)": [2, 0, 0, 1, 1, 3],
        "<µg> $/l$": [1.4, 5.1, 9.9, None, 3.7, 0.3],
        "dose [mg]": [None, 5, 10, 5, None, 5],
        "sd": [0.1, 0.2, 0.1, 0.2, 0.3, 0.2],
        "remark": ["", "late", "", "", "", ""],
    },
    index=range(10, 16),
)


def decay(t, y, p):
    return -p["k"] * y


def from_table(table=TABLE, **options):
    columns = {"time": "t (h)", "data": "<µg> $/l$", "by": "dish.no"}
    return rka.Experiment.from_table(table, y0=lambda p: p["dose [mg]"], **columns | options)


@pytest.mark.parametrize("table", [TABLE, TABLE.convert_dtypes(), TABLE.to_dict("list")])
def test_a_long_table_becomes_experiments(table):
    first, second = from_table(table, sigma="sd")
    assert (first.name, second.name) == ("dish.no=b", "dish.no=a")
    assert first.constants == {"dish.no": "b", "dose [mg]": 10, "remark": ""}
    np.testing.assert_equal(first.times, [2, 0, 1])
    np.testing.assert_equal(first.sigma, [0.1, 0.1, 0.3])
    np.testing.assert_equal(second.data, [5.1, np.nan, 0.3])


def test_several_columns_stand_for_a_vector_or_for_names():
    table = {"t": [1.0, 2.0], "u": [1.0, np.nan], "v": [3.0, 4.0]}
    right = [np.exp(-1) - 1, 2 * np.exp(-1) - 3, 2 * np.exp(-2) - 4]
    for data, observe in [
        (["u", "v"], None),
        ({"first": "u", "second": "v"}, lambda t, y: {"second": y[1], "first": y[0]}),
    ]:
        runs = rka.Experiment.from_table(table, time="t", data=data, y0=[1, 2], observe=observe)
        assert rka.Likelihood(decay, runs, {"k": 1}).residuals([1]) == pytest.approx(right)


def test_the_callers_arrays_are_neither_changed_nor_kept():
    data = np.ma.masked_equal([2.0, -999.0, 0.5], -999)
    experiment = rka.Experiment([0, 1, 2], data, y0=2)
    data[0] = 7
    assert rka.Likelihood(decay, experiment, {"k": 0}).residuals([0]).tolist() == [0, 1.5]


def experiment(times=(1, 2), data=(2, 1), **options):
    return rka.Experiment(times, data, **{"y0": 3, "name": "dish"} | options)


def fit(params=None, **options):
    return rka.fit(decay, experiment(**options), {"k": 1} if params is None else params)


BAD_INPUT = {
    r"dish: data has the shape \(2, 3\), but there are 3 times. Transpose": lambda: experiment(
        [1, 2, 3], np.ones((2, 3))
    ),
    r"dish: at each time the data are an array of shape \(2,\), but the state": lambda: fit(
        data=np.ones((2, 2))
    ),
    r"dish: .* agree on 'b'": lambda: fit(data={"b": [1, 2]}, observe=lambda t, y, p: {"a": y}),
    r"dish: the data column 'a' holds 'n\.d\.' in row 1": lambda: experiment(
        data={"a": [1, "n.d."]}
    ),
    r"dish.no=a: the column '<µg> \$/l\$' holds '<0.5' in row 15": lambda: from_table(
        TABLE.astype(object).replace(0.3, "<0.5")
    ),
    r"dish: data has rows of different lengths": lambda: experiment(data=[[1], [1, 2]]),
    r"dish: data holds infinity": lambda: experiment(data=[1, -np.inf]),
    r"dish: times holds -1, which is before the start": lambda: experiment([-1, 1]),
    r"dish: times holds dates": lambda: experiment(pd.to_datetime(["2020-01-01", "2020-01-02"])),
    r"dish.no=b: the column 't \(h\)' holds NaN": lambda: from_table(TABLE.replace(2, np.nan)),
    r"no column 't \(H\)'. Did you mean 't \(h\)'": lambda: from_table(time="t (H)"),
    r"'dish.no' is empty in row 11": lambda: from_table(TABLE.replace("a", None)),
    r"two columns named 'sd'": lambda: from_table(TABLE.rename(columns={"remark": "sd"})),
    r"no rows": lambda: from_table(TABLE[:0]),
    r"table is a str": lambda: from_table("data.csv"),
    r"dish: times is empty": lambda: experiment([], []),
    r"no data: every measurement of experiment dish": lambda: fit(data=[np.nan, None]),
    r"experiments is empty": lambda: rka.fit(decay, [], {"k": 1}),
    r"experiments is a DataFrame": lambda: rka.fit(decay, TABLE, {"k": 1}),
    r"dish: sigma holds 0": lambda: experiment(sigma=[1, 0]),
    r"dish: sigma is an array of shape \(3,\)": lambda: experiment(sigma=[1, 2, 3]),
    r"dish: sigma gives -1": lambda: fit(sigma=lambda m, p: -1),
    r"dish: sigma returns an array of shape \(3,\)": lambda: fit(sigma=lambda m, p: np.ones(3)),
    r"dish: likelihood gives nan": lambda: fit(likelihood=lambda m, d, p: np.log(-m)),
    r"dish: sigma and likelihood": lambda: experiment(sigma=1, likelihood=print),
    r"dish: observe gives nan at the time 2": lambda: fit(observe=lambda t, y: np.sqrt(y - 0.5)),
    r"dish: y0 is .*nan": lambda: fit(y0=np.nan),
    r"(?s)p has \['K'\].*in f of experiment dish": lambda: fit({"K": 1}),
    r"dish has a constant 'k', which is also a parameter": lambda: fit(constants={"k": 2}),
    r"dish has a Parameter as its constant 'c'": lambda: fit(constants={"c": rka.Parameter(1)}),
    r"dish has a terminal event": lambda: fit(events=rka.Event(lambda t, y: y, terminal=True)),
    r"'k' has the guess 3, which is outside": lambda: fit({"k": rka.Parameter(3, bounds=(0, 2))}),
    r"'k' has the bounds \(2, 0\)": lambda: fit({"k": rka.Parameter(1, bounds=(2, 0))}),
    r"'k' has a logarithmic scale and the guess 0": lambda: fit(
        {"k": rka.Parameter(0, scale="log")}
    ),
    r"'k' has the scale 'ln'": lambda: fit({"k": rka.Parameter(1, scale="ln")}),
    r"'k' holds 'fast'": lambda: fit({"k": "fast"}),
    r"'k' has the guess nan": lambda: fit({"k": np.nan}),
    r"'k' has each=True and 2 guesses": lambda: fit({"k": rka.Parameter([1, 2], each=True)}),
    r"prior of k is not finite": lambda: fit({"k": rka.Parameter(1, prior=lambda k: np.inf)}),
    r"params is \[1\]": lambda: fit([1]),
    r"starts is 0": lambda: rka.fit(decay, experiment(), {"k": 1}, starts=0),
    r"t_eval is not an option": lambda: rka.fit(decay, experiment(), {"k": 1}, t_eval=[1]),
    r"Did you mean rtol": lambda: rka.fit(decay, experiment(), {"k": 1}, rtoll=1e-6),
    r"executor is 4": lambda: rka.fit(decay, experiment(), {"k": 1}, executor=4),
    r"x has the shape \(2,\)": lambda: rka.Likelihood(decay, experiment(), {"k": 1}).nll([1, 2]),
    r"No free number is named 'K'": lambda: fit().profile("K"),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError, KeyError, rka.SolverError), match=message):
        BAD_INPUT[message]()


@pytest.fixture(scope="module")
def result():
    params = {"k": rka.Parameter(0.5, each=True, scale="log"), "<idle>": 1.0}
    return rka.fit(decay, from_table(), params, starts=3, seed=0)


def test_the_printed_table(result):
    title, _, header, first, _, idle, _, figures, tally = str(result).splitlines()
    assert title == "Fit of 3 parameters to 5 measurements: converged"
    assert header.split() == ["parameter", "estimate", "std.", "error", "95%", "interval"]
    name, estimate, error, low, _, high = first.split()
    assert name == "k[dish.no=b]" and float(low) < float(estimate) < float(high)
    assert float(estimate) == pytest.approx(result.params["k"][0], rel=1e-3)
    assert float(error) == pytest.approx(result.stderr["k"][0], rel=0.05)
    assert idle.startswith("<idle>") and idle.endswith("not determined by the data")
    assert f"AIC {result.aic:.6g}" in figures
    assert tally == "Of 3 starts, 3 reached this fit and 0 failed."


def test_the_tables_of_a_notebook(result):
    html = result._repr_html_()
    assert html.count("<tr>") == 4 and "&lt;idle&gt;" in html and "<idle>" not in html
    assert result.starts._repr_html_().count("converged") == str(result.starts).count("converged")
    assert pd.DataFrame(result.starts)["success"].tolist() == [True] * 3


def test_the_plots_show_the_data_the_fit_and_the_residuals(result):
    figure = result.plot()
    above, below, *_ = figure.axes
    curve, points = above.lines
    fitted = result.predict("dish.no=b")
    assert len(figure.axes) == 4 and above.get_title() == "dish.no=b" and above.collections
    np.testing.assert_equal(points.get_ydata(), [1.4, 9.9, 3.7])
    assert curve.get_ydata()[-1] == pytest.approx(fitted.value[0])
    residuals = below.lines[-1].get_ydata()
    assert residuals == pytest.approx([1.4, 9.9, 3.7] - fitted.value, rel=1e-5)

    profile = result.profile("k[dish.no=b]")
    profile_figure = profile.plot()
    np.testing.assert_equal(profile_figure.axes[0].lines[-1].get_xdata(), profile.values)
    starts_figure = result.starts.plot()
    assert len(starts_figure.axes[0].lines[0].get_xdata()) == 3
    for each in (figure, profile_figure, starts_figure):
        each.canvas.draw()
        plt.close(each)


def test_a_fit_of_plain_functions_can_be_pickled():
    found = fit(sigma=0.1)
    copy = pickle.loads(pickle.dumps(found))
    assert str(copy) == str(found) and copy.predict().upper == pytest.approx(found.predict().upper)
