"""The native engine in processes that lack something, share LLVM, are interrupted or exit."""

import ctypes
import importlib.util
import signal
import struct
import subprocess
import sys
import textwrap
import time
from types import SimpleNamespace

import pytest

from rkadjoint import _memory

PRELUDE = """
import signal, sys, threading, time
# A process that a shell starts in the background inherits a SIGINT that is ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
def spring(t, y, w):
    return [y[1], -w * w * y[0]]
"""


def started(*scripts):
    program = PRELUDE + "\n".join(map(textwrap.dedent, scripts))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", program], **pipes)


def finished(process, seconds=120):
    """The process's output and its errors. It is killed if it takes too long."""
    with process:
        try:
            return process.communicate(timeout=seconds)
        finally:
            process.kill()


def output_of(*scripts):
    process = started(*scripts)
    output, errors = finished(process)
    assert (process.returncode, errors) == (0, "")
    return output


WITHOUT_LLVMLITE = "sys.modules['llvmlite'] = None"

WITH_BROKEN_LLVMLITE = """
    class Broken:
        def find_spec(self, name, path=None, target=None):
            if name == "llvmlite.binding":
                raise OSError("wrong ELF class")
    sys.meta_path.insert(0, Broken())
"""

PR_SET_MDWE, PR_GET_MDWE = 65, 66
GIVE_UP_EXECUTABLE_MEMORY = f"import ctypes; ctypes.CDLL(None).prctl({PR_SET_MDWE}, 1, 0, 0, 0)"
can_give_up_executable_memory = pytest.mark.skipif(
    sys.platform != "linux" or ctypes.CDLL(None).prctl(PR_GET_MDWE, 0, 0, 0, 0) < 0,
    reason="needs Linux 6.3",
)

SOLVE_AND_REPORT = """
    import warnings, autograd, numpy as np, rkadjoint as rka
    warnings.simplefilter("ignore", rka.EngineWarning)
    def solved(k, **options):
        return rka.solve(lambda t, y, k: -k * np.abs(y), (0, 1), [1.0], k, **options)
    solution = solved(1.0)
    assert solution.engine == "autograd" and abs(solution.y_final[0] - np.exp(-1)) < 1e-5
    assert abs(autograd.grad(lambda k: solved(k).y_final[0])(1.0) + np.exp(-1)) < 1e-5
    print(solution.fallback_reason)
    try:
        solved(1.0, engine="native")
    except ValueError as error:
        print(error)
"""


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        (WITHOUT_LLVMLITE, "llvmlite, which is not installed"),
        (WITH_BROKEN_LLVMLITE, "cannot be loaded (OSError('wrong ELF class'))"),
        pytest.param(
            GIVE_UP_EXECUTABLE_MEMORY, "memory executable", marks=can_give_up_executable_memory
        ),
        pytest.param(
            "import rkadjoint; rkadjoint.solve(spring, (0, 1), [1.0, 0.0], 1.0)\n"
            + GIVE_UP_EXECUTABLE_MEMORY,
            "memory executable",
            marks=can_give_up_executable_memory,
        ),
    ],
    ids=["missing", "broken", "no executable memory", "no more executable memory"],
)
def test_the_framework_runs_where_there_can_be_no_machine_code(setting, reason):
    assert output_of(setting, SOLVE_AND_REPORT).count(reason) == 2


def test_jax_runs_without_llvmlite():
    script = """
        import jax, rkadjoint as rka
        def solved(k):
            return rka.solve(lambda t, y, k: -k * y, (0, 1), jax.numpy.ones(()), k, dt=0.25)
        print(solved(1.0).engine, round(float(jax.grad(lambda k: solved(k).y_final)(1.0)), 3))
    """
    assert output_of(WITHOUT_LLVMLITE, script) == "jax -0.368\n"


@pytest.mark.skipif(not importlib.util.find_spec("numba"), reason="needs Numba")
def test_numba_compiles_before_and_after_a_solve():
    script = """
        import numba, numpy as np, rkadjoint as rka
        before = numba.njit(lambda x: np.exp(x).sum())(np.zeros(3))
        solution = rka.solve(lambda t, y: -np.exp(0 * y) * y, (0, 1), [1.0], engine="native")
        after = numba.njit(lambda x: np.cos(x).sum())(np.zeros(4))
        print(before, solution.y_final.round(4), after)
    """
    assert output_of(script) == "3.0 [0.3679] 4.0\n"


BATCH = """
    import numpy as np, rkadjoint as rka
    def batch(end):
        options = dict(batch="params", max_steps=10**12, engine="native")
        return rka.solve(spring, (0, end), [1.0, 0.0], np.ones(640), **options).success.all()
    batch(1.0)
"""


def test_a_batch_runs_after_the_main_thread_has_returned():
    script = """
        def later():
            threading.main_thread().join()
            print(batch(500.0))
        threading.Thread(target=later).start()
    """
    assert output_of(BATCH, script) == "True\n"


def test_a_batch_in_a_daemon_thread_does_not_hold_up_the_exit():
    script = """
        threading.Thread(target=batch, args=[1e6], daemon=True).start()
        time.sleep(0.3)
        print("leaving")
    """
    assert output_of(BATCH, script) == "leaving\n"


UNDER_JAX = """
    import jax, jax.numpy as jnp, rkadjoint as rka
    jax.config.update("jax_enable_x64", True)
    def final(end):
        f = lambda *arguments: jnp.stack(spring(*arguments))
        options = dict(max_steps=10**9, engine="native", throw=False)
        return rka.solve(f, (0, end), jnp.array([1.0, 0.0]), 1.0, **options).y_final
    def in_the_background(end):
        # JAX runs a program of so much arithmetic on a thread of its own.
        return final(end), jnp.sin(end * jnp.ones((99, 99))) @ jnp.eye(99)
    def interrupted(function, end):
        jax.block_until_ready(function(1.0))
        print("ready", flush=True)
        return jax.block_until_ready(function(end))
"""


def interrupt_when_ready(process):
    assert process.stdout.readline() == "ready\n"
    time.sleep(1)
    process.send_signal(signal.SIGINT)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_ends_a_solve_under_jax_unless_the_program_handles_it():
    script = """
        quick = jax.jit(final)
        for function in (quick, jax.jit(in_the_background)):
            try:
                interrupted(function, 1e8)
            except KeyboardInterrupt:
                assert abs(jax.tree.leaves(function(1.0))[0][0] - jnp.cos(1.0)) < 1e-5

        began = time.perf_counter()
        quick(2e5).block_until_ready()
        end = 2e5 * 2 / (time.perf_counter() - began)
        signal.signal(signal.SIGINT, lambda *_: print("handled"))
        found = interrupted(quick, end)
        print((found == quick(end)).all())
    """
    process = started(UNDER_JAX, script)
    try:
        for _ in range(3):
            interrupt_when_ready(process)
    finally:
        assert finished(process, 60) == ("handled\nTrue\n", "")


@pytest.mark.parametrize(("succeeds", "expected"), [(1, 2**34), (0, _memory.ASSUMED_MEMORY)])
def test_the_memory_of_windows_is_read_from_its_status(succeeds, expected):
    def global_memory_status(pointer):
        # The documented layout: the length, the load, and then seven sizes, the total first.
        raw = (ctypes.c_char * 64).from_address(ctypes.addressof(pointer.contents))
        assert struct.unpack_from("I", raw) == (64,)
        struct.pack_into("I7Q", raw, 0, 64, 2**34, *range(6))
        return succeeds

    kernel32 = SimpleNamespace(GlobalMemoryStatusEx=global_memory_status)
    assert _memory._memory_on_windows(kernel32) == expected
