"""A recording of a NumPy model is exact, or is refused."""

import logging
import math
import os
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
import pytest

import numpy_programs
import rkadjoint as rka
from frameworks import assert_close
from oracle import frozen_solve
from rkadjoint.backend import CaptureRequest, NotNative, find_adapter
from rkadjoint_native import NumpyRecorder
from rkadjoint_native._kernels.evaluation import evaluate

PROGRAMS = int(os.environ.get("RKADJOINT_FUZZ", "80"))
"""How many random programs are tried."""
ONCE_WRONG = (110, 117, 140, 265, 1000, 1539, 1616, 1637, 1734)


def recorded(f, arguments):
    """The recording of `f`, as a function that gives None where it would stop the solve."""

    def build(adapter=None, enter=lambda x: x):
        return enter(f)

    request = CaptureRequest((f,), build, arguments, np.dtype(float), 1, False)
    tape, output, trap, positions, *_ = NumpyRecorder(find_adapter("autograd")).record(
        request, tuple(map(np.asarray, arguments))
    )
    graph = tape.graph(output, trap)
    return lambda *values: evaluate(graph, [*(values[k] for k in positions), tape.numbers])


def outcome(source):
    """Whether a random program is "exact", "wrong" or "refused", with no check to save it."""
    f = numpy_programs.compiled(source)
    points = [numpy_programs.arguments(time) for time in numpy_programs.TIMES]
    try:
        recording = recorded(f, points[0])
    except NotNative:
        return "refused"
    for point in points:
        found = recording(*point)
        if found is None:
            return "refused"
        right = f(*point)
        # Sums in single precision are rounded once here, and at each term by NumPy.
        tolerance = 1e-5 if "32" in source else 1e-10
        if found.shape != right.shape or not np.allclose(found, right, tolerance, tolerance):
            return "wrong"
    return "exact"


def test_random_programs():
    sources = [numpy_programs.program(seed) for seed in (*range(PROGRAMS), *ONCE_WRONG)]
    outcomes = [outcome(source) for source in sources]
    assert "wrong" not in outcomes, sources[outcomes.index("wrong")]
    assert outcomes.count("exact") > PROGRAMS / 2


Y0, PARAMS, GRID = np.array([1.0, 0.5]), np.array([0.7, 0.3]), np.linspace(0, 2, 17)
LOGGER = logging.getLogger(__name__)
DOSES = {"1": 1.0, "day 1": 1.0}
LINKS = np.array([[True, True], [False, True]])
COMPARTMENTS = np.array([1, 0, 1])
BUFFER, GHOSTS = np.zeros(2), np.zeros(4)


def diag_is_a_view(t, y, p):
    matrix = np.outer(y, p)
    diagonal = np.diag(matrix)
    matrix[0, 0] += t
    return diagonal - y


def write_through_flat(t, y, p):
    matrix = np.zeros((2, 2))
    matrix.flat[::3] = -p * t
    return matrix @ y


def sum_of_python_bools(t, y, p):
    day = int(4 * t)
    return -p[0] * y + ((day >= 2) + (day >= 4))


def assignment_to_integers(t, y, p):
    counts = (t * np.ones(2)).astype(int)
    counts[0] = 2.5 * t
    return counts - p[0] * y


def single_precision(t, y, p):
    rates = np.zeros(2, np.float32)
    rates[:] = p * (1 + t)
    return -rates * y


def caught_domain_error(t, y, p):
    try:
        inflow = math.sqrt(1 - t)
    except ValueError:
        inflow = 0.0
    return inflow - p[0] * y


def logarithm(x):
    return [math.log(x) for _ in range(1)][0]  # noqa: RUF015


def caught_further_out(t, y, p):
    try:
        inflow = logarithm(1.3 - t) + 1 / float(int(t))
    except ZeroDivisionError:
        inflow = 2.0
    except ValueError:
        inflow = 0.5
    return inflow - p[0] * y


def caught_overflow(t, y, p):
    try:
        gate = 1 / (1 + math.exp(600 * t))
    except OverflowError:
        gate = 1.0
    return gate - p[0] * y


def only_printed(t, y, p):
    message = f"t = {t:.2f}"
    print(message, y)
    LOGGER.warning("%s and %.3f", message, y[0])
    logging.getLogger(__name__).debug(f"{y}")
    return -p * y


def clamps_the_state(t, y, p):
    y[y < 0.4] = 0.4
    return -p * y


def fills_a_buffer(t, y, p):
    GHOSTS[1:-1] = y
    BUFFER[:] = p * np.diff(GHOSTS, 2)
    return BUFFER


def assigns_a_shape(t, y, p):
    column = y[:]
    column.shape = (2, 1)
    return -(column * p).sum(0)


def doses_a_compartment(t, y, p):
    slope = -p * y
    slope[COMPARTMENTS[int(t)]] += 1
    return slope


class Scale:
    def __init__(self, factors):
        self.factors = np.zeros(2)
        self.factors[:] = factors

    def of(self, v):
        return self.factors * np.asarray(v, dtype=float)


@dataclass(frozen=True)
class Gate:
    voltage: float

    @property
    def opening(self):
        return 1 / (1 + math.exp(-self.voltage))


RECORDED = {
    **{
        f.__name__: f
        for f in (
            *(diag_is_a_view, write_through_flat, sum_of_python_bools, assignment_to_integers),
            *(single_precision, caught_domain_error, caught_further_out, caught_overflow),
            *(only_printed, clamps_the_state, fills_a_buffer, assigns_a_shape, doses_a_compartment),
        )
    },
    "a product of booleans": lambda t, y, p: -y + LINKS @ (t > np.array([0.4, 0.9])),
    "an ellipsis": lambda t, y, p: np.arange(6.0).reshape(2, 3)[..., int(t)] - y,
    "helper objects": lambda t, y, p: Scale(-p).of(y) * Gate(y[0]).opening,
    "autograd's where": lambda t, y, p: anp.where(t > 1, -p * y, anp.mean(y)),
}


def final_states(f, engine):
    """The state after some steps, by the product and by plain calls."""
    solution = rka.solve(f, (0, 2), Y0, PARAMS, method="rk4", grid=GRID, engine=engine)
    right = frozen_solve(lambda t, y, p: np.array(f(t, y.copy(), p)), "rk4", GRID, Y0, PARAMS)[0]
    return solution, right


@pytest.mark.steps_over_a_jump
@pytest.mark.parametrize("name", RECORDED)
@pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning")
def test_what_is_recorded_means_what_it_does_in_python(name):
    solution, right = final_states(RECORDED[name], "native")
    assert_close(solution.y_final, right, 1e-13)


def changes_a_viewed_row(t, y, p):
    matrix = np.zeros((3, 2))
    row = matrix[int(t)]
    matrix += t
    return row - y


def prints_its_key(t, y, p):
    key = f"{t:.0f}"
    print(key)
    return DOSES.get(key, 0.0) - y


def raises_on_invalid(t, y, p):
    try:
        with np.errstate(invalid="raise"):
            return np.sqrt(1 - t) - y
    except FloatingPointError:
        return -y


REFUSED = {
    **{f.__name__: f for f in (changes_a_viewed_row, prints_its_key, raises_on_invalid)},
    "a key of text": lambda t, y, p: DOSES.get(f"{t:.0f}", 0.0) - y,
    "a longer key": lambda t, y, p: DOSES.get(f"day {t:.0f}", 0.0) - y,
    "a repeated list": lambda t, y, p: len(int(t) * [1.0]) - y,
    "an overflow": lambda t, y, p: (np.int8(100) * np.int8(1) + (50 * t).astype(np.int8)[None]) - y,
    "a huge integer": lambda t, y, p: (int(t) * 3**30 * 3**30) % 7 - y,
}


@pytest.mark.falls_back
@pytest.mark.steps_over_a_jump
@pytest.mark.parametrize("name", REFUSED)
def test_what_the_stand_ins_do_not_model_is_refused(name):
    solution, right = final_states(REFUSED[name], "auto")
    assert solution.engine == "autograd"
    assert_close(solution.y_final, right, 1e-13)


@pytest.mark.parametrize("use", ["remembers", "logs", "has an alias"])
def test_a_buffer_that_is_more_than_scratch_is_refused(use):
    buffer = np.zeros(2)
    alias = buffer[:1]

    def f(t, y):
        before = buffer[0] if use == "remembers" else 0.0
        buffer[:] = t * y
        if use == "has an alias":
            return alias - buffer
        return before - y if use == "logs" else before - buffer

    with pytest.raises(ValueError, match=r"keeps state|shares its memory"):
        rka.solve(f, (0, 1), Y0, engine="native")


@pytest.mark.parametrize("engine", ["native", "framework"])
def test_the_callers_state_is_not_clamped(engine):
    def f(t, y, k):
        y[y < 0] = 0
        return -k * y

    y0 = np.array([1.0, -1.0])
    found = rka.sensitivities(f, (0, 1), y0, 1.0, engine=engine)
    assert_close(found.d_params, np.array([-1 / np.e, 0]), 1e-5)
    assert y0.tolist() == [1, -1]


@pytest.mark.falls_back
@pytest.mark.parametrize("wrap", [lambda f: f, rka.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("t_eval", [None, [0.5, 1.0]])
def test_a_recording_that_is_right_only_at_the_start_is_never_used(wrap, t_eval):
    @wrap
    def f(t, y):
        # Only a stand-in has this attribute.
        is_real = not hasattr(y, "ids")
        return (2 * t if is_real else 0 * t) + 0 * y

    for _ in range(2):
        solution = rka.solve(f, (0, 1), [0.0], t_eval=t_eval)
        assert_close(solution.y_final, np.ones(1), 1e-9)
        assert "at t = 0.2361" in solution.fallback_reason
