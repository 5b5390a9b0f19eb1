"""Which engine runs, that the two agree, and that machine code does not endanger the process."""

import gc
import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from models import PARAMS, SPAN, Y0, decay, observed, pendulum, running, terminal
from rkadjoint import problems
from rkadjoint._methods.catalogue import METHODS
from rkadjoint_native._kernels.products import ROUTINES
from rkadjoint_native._llvm.build import LOADED
from rkadjoint_native._operation import PROGRAMS
from rkadjoint_native._record.tape import GRAPHS

INPUTS = ("y0", "params", "t0", "t1", "t_eval")


def test_the_engine_is_named_in_the_solution(backend):
    solution = rka.solve(decay, (0, 1), backend.array(1.0), 1.0)
    assert solution.engine == ("native" if backend.engine == "native" else backend.name)


@pytest.mark.parametrize(
    ("options", "engine"),
    [({}, "native"), ({"engine": "framework"}, "autograd"), ({"compile": False}, "autograd")],
)
def test_the_choice_of_engine(options, engine):
    assert rka.sensitivities(decay, (0, 1), 1.0, 1.0, **options).solution.engine == engine


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "llvm"}, "Give one of 'auto'"),
        ({"engine": "native", "compile": False}, "Omit one"),
        ({"args": (1.0,), "params": 1.0}, "both given"),
        ({"args": 1.0}, r"args=\(k,\)"),
        ({"args": (1.0, 2.0)}, r"called as f\(t, y, args\[0\], args\[1\]\)"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rka.solve(decay, (0, 1), 1.0, **options)


def test_what_is_not_served_falls_back_or_raises(tmp_path):
    for y0, options in ((np.ones(1, np.float16), {}), (1.0, {"checkpoints": rka.Disk(tmp_path)})):
        assert rka.solve(decay, (0, 1), y0, 1.0, **options).engine == "autograd"
        with pytest.raises(ValueError, match="native engine cannot"):
            rka.solve(decay, (0, 1), y0, 1.0, engine="native", **options)


def test_long_sums_in_single_precision_stay_with_a_framework_that_can_differentiate_them():
    def product(t, y, matrix):
        return np.sum(y[:, :, None] * matrix, axis=1)

    def assigning(t, y, matrix):
        dy = np.zeros(y.shape, y.dtype)
        dy[:] = product(t, y, matrix)
        return dy

    y0, matrix = np.random.default_rng(0).random((2, 25, 25), np.float32)
    options = {"t_span": (0, 0.1), "params": matrix, "wrt": "y0", "method": "euler", "dt": 0.1}
    found = [rka.sensitivities(f, y0=y0, **options) for f in (product, assigning)]
    found.append(rka.sensitivities(product, y0=np.float64(y0), **options))
    assert [x.solution.engine for x in found] == ["autograd", "native", "native"]
    for other in found[1:]:
        assert_close(other.d_y0, found[0].d_y0, 1e-6)


def test_a_model_past_the_limit_is_not_compiled(monkeypatch):
    monkeypatch.setattr("rkadjoint_native.policy.MOST_WORK", 250_000)
    matrix, before = np.eye(600), len(GRAPHS.items)
    with pytest.raises(ValueError, match="over 250,000"):
        rka.solve(lambda t, y: -matrix @ y, (0, 1), np.ones(600), engine="native")
    assert len(GRAPHS.items) == before


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "rounding"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_the_engines_agree_on_one_grid(method, dtype, rounding):
    options = {
        "method": method,
        "grid": np.linspace(*SPAN, 12),
        "t_eval": [0.5, 1.0],
        "wrt": INPUTS,
    }
    options["cost"] = rka.Cost(terminal, running, observed)
    native, framework = (
        rka.sensitivities(pendulum, SPAN, dtype(Y0), dtype(PARAMS), engine=engine, **options)
        for engine in ("native", "framework")
    )
    for name in ("value", *(f"d_{name}" for name in INPUTS)):
        assert getattr(native, name).dtype == dtype
        assert_close(getattr(native, name), getattr(framework, name), rounding)


@pytest.mark.parametrize("vector_bytes", [16, 64])
def test_any_vector_width_is_right(monkeypatch, vector_bytes):
    monkeypatch.setattr("rkadjoint_native._llvm.host.vector_bytes", lambda: vector_bytes)
    for cache in (GRAPHS, PROGRAMS, ROUTINES):
        monkeypatch.setattr(cache, "items", type(cache.items)())
    glv = problems.glv(11)
    found = glv.sensitivities(engine="native", lanes=11).d_params
    assert_close(found, glv.sensitivities(engine="framework").d_params, 1e-11)


def test_the_cache_is_bounded_and_frees_its_code(monkeypatch):
    rka.solve(decay, (0, 1), 1.0, 1.0)
    earlier = set(LOADED)
    for cache in (GRAPHS, PROGRAMS):
        monkeypatch.setattr(cache, "items", type(cache.items)())
        monkeypatch.setattr(cache, "size", 2)
    monkeypatch.setattr("rkadjoint._plan.policy.MOST_PLANS", 2)
    for size in range(31, 38):
        rka.solve(decay, (0, 1), np.ones(size), 1.0, method="euler", dt=0.5)
    gc.collect()
    # A program and the kernel of f, for each of the two.
    assert len(set(LOADED) - earlier) == 4


def test_a_large_model_takes_the_place_of_several_in_the_cache(monkeypatch):
    monkeypatch.setattr("rkadjoint_native.policy.WORK_PER_ITEM", 100)
    for cache in (GRAPHS, PROGRAMS):
        monkeypatch.setattr(cache, "items", type(cache.items)())
        monkeypatch.setattr(cache, "size", 4)
    for size, kept in ((1, 1), (2, 2), (70, 2), (71, 1)):
        rka.solve(lambda t, y: y * y * y, (0, 1), np.ones(size), method="euler", dt=0.5)
        assert len(GRAPHS.items) == len(PROGRAMS.items) == kept


def rate_of_change(size):
    """The largest has helpers of its own, and borrows their memory from a shared pool."""
    options = {"lanes": 20, "workers": 2} if size > 10 else {}
    found = rka.sensitivities(decay, (0, 1), np.ones(size), size / 100, engine="native", **options)
    return found.d_params[[0, -1]].mean()


def test_threads_compile_and_solve_at_once():
    sizes = np.tile([5, 6, 70], 8)
    with ThreadPoolExecutor(4) as pool:
        assert_close(np.array(list(pool.map(rate_of_change, sizes))), -np.exp(-sizes / 100), 1e-5)


def in_a_process(script):
    # A process that a shell starts in the background inherits a SIGINT that is ignored.
    prelude = (
        "import signal, numpy as np, rkadjoint as rka\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    )
    return subprocess.run(
        [sys.executable, "-c", prelude + script],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_workers_may_be_forked_while_a_thread_compiles():
    done = in_a_process("""
import multiprocessing, threading
def final(size):
    options = dict(engine="native", method="rk4", dt=0.05, lanes=1, workers=2)
    return rka.sensitivities(lambda t, y: -y, (0, 1), np.ones(size), **options).d_y0[-1, -1]
final(2)
busy = threading.Thread(target=lambda: [final(size) for size in (5, 2, 6, 7)])
busy.start()
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*pool.map(final, [1, 2, 3]))
busy.join()
""")
    assert_close(np.array(done.stdout.split(), float), np.exp([-1, -1, -1]), 1e-5)
    assert not done.stderr


@pytest.mark.parametrize("progress", [False, True])
def test_an_interrupt_ends_a_solve_that_would_take_hours(progress):
    done = in_a_process(f"""
import threading
def spin(end):
    options = dict(max_steps=10**12, engine="native", progress={progress})
    return rka.solve(lambda t, y: np.roll(y, 1) - np.roll(y, -1), (0, end), np.eye(9), **options)
spin(1.0)
threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
try:
    spin(1e9)
except KeyboardInterrupt:
    print("interrupted", spin(1.0).success)
""")
    assert done.stdout == "interrupted True\n"


def test_an_interrupt_ends_a_solve_with_helpers_or_without_arithmetic():
    done = in_a_process("""
import threading
def with_helpers(end):
    # The caller's group of lanes soon ends, and it waits for the other, which turns quickly.
    def f(t, y):
        return [1e-5 * y[1], -1e-5 * y[0], y[3], -y[2]]
    options = dict(mode="continuous_forward", error_control="state", lanes=2, workers=2)
    return rka.sensitivities(f, (0, end), np.zeros(4), max_steps=10**12, **options).solution
def only_copying(end):
    options = dict(max_step=1e-7, max_steps=10**12)
    return rka.solve(lambda t, y: y[::-1], (0, end * 1e-6), np.ones(100_000), **options)
for spin in (with_helpers, only_copying):
    spin(1.0)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    try:
        spin(1e9)
    except KeyboardInterrupt:
        print("interrupted", spin(1.0).engine)
""")
    assert done.stdout == 2 * "interrupted native\n"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_grows_with_the_steps_taken_and_is_given_back():
    done = in_a_process("""
def peak(**options):
    for _ in range(30):
        rka.sensitivities(lambda t, y: -y, (0, 1), np.ones(3), engine="native", **options)
    return next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line)
print(peak(), peak(max_steps=10**12), peak(max_step=2e-4))
""")
    usual, *others = map(int, done.stdout.split())
    assert max(others) - usual < 20_000


@pytest.mark.parametrize("threads", [1, 5])
def test_members_on_any_number_of_threads_equal_those_solved_alone(monkeypatch, threads):
    # Members side by side round differently, and have tests of their own.
    monkeypatch.setattr("rkadjoint_native.policy.MOST_SIDE_BY_SIDE", 0)
    monkeypatch.setattr("rkadjoint_native._llvm.host.usable_cores", lambda: threads)
    y0s = np.asfortranarray(np.linspace([0.1, 0], [3, 1], 500))
    y0s[7] = np.nan
    options = {"engine": "native", "throw": False}
    together = rka.sensitivities(pendulum, SPAN, y0s, PARAMS, batch="y0", **options)
    assert np.flatnonzero(together.solution.status).tolist() == [7]
    for k in (0, 8, 250, 499):
        alone = rka.sensitivities(pendulum, SPAN, y0s[k], PARAMS, **options)
        assert_close(together.d_params[k], alone.d_params, 1e-14)
        grid, steps = together.solution.grid[k], alone.solution.stats.accepted
        assert_close(grid[: steps + 1], alone.solution.grid, 1e-14)
        assert np.all(grid[steps:] == SPAN[1])


@pytest.mark.falls_back
@pytest.mark.steps_over_a_jump
def test_a_member_that_leaves_the_recording_hands_the_batch_to_the_framework():
    def f(t, y):
        if y > 2 and "recorded" in repr(t):
            raise TypeError("only an ordinary call gets past here")
        return -y

    y0s = np.array([1.0, 1.5, 3.0])
    assert rka.solve(f, (0, -0.1), y0s[:2], batch="y0").engine == "native"
    found = rka.solve(f, (0, -0.5), y0s, batch="y0")
    assert found.engine == "autograd"
    assert_close(found.y_final, y0s * np.exp(0.5), 1e-5)


@pytest.mark.parametrize("ends", ["[1e9] * 3", "[1.0, 1e9]", "[30.0] * 10**6"])
def test_an_interrupt_ends_a_batch_and_its_threads(ends):
    done = in_a_process(f"""
import threading
def spin(ends):
    options = dict(max_steps=10**12, engine="native", batch="t_span")
    return rka.solve(lambda t, y: [y[1], -y[0]], (0, np.array(ends)), [0.0, 1.0], **options)
spin([1.0])
timer = threading.Timer(0.5, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
timer.start()
try:
    spin({ends})
except KeyboardInterrupt:
    timer.join()
    print("interrupted", threading.active_count(), spin([1.0]).success)
""")
    assert done.stdout == "interrupted 1 [ True]\n"


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_batch_keeps_the_steps_of_few_members_at_a_time():
    done = in_a_process("""
import autograd
def peak(members):
    def loss(k):
        y0s, options = np.ones((members, 40)), dict(batch="y0", max_step=5e-3, engine="native")
        return rka.solve(lambda t, y, k: -k * y, (0, 1), y0s, k, **options).y_final.sum()
    autograd.grad(loss)(1.0)
    return next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line)
print(peak(2), peak(2000))
""")
    few, many = map(int, done.stdout.split())
    # All their stages would take 900 MB.
    assert many - few < 60_000
