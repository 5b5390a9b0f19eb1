"""The examples, at small sizes."""

import json
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from frameworks import assert_close

EXAMPLES = Path(__file__).parents[2] / "docs/examples"


def example(name):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def test_the_demo():
    demo = example("demo")
    loss, unknowns = demo.fit()
    assert loss == pytest.approx(2.01866116, abs=1e-6)
    assert unknowns == pytest.approx(
        [0.540159, 0.0271654, 0.796386, 0.0236946, 34.6024, 5.84451], rel=1e-4
    )
    assert demo.matrix(10) < 1e-6


def test_a_neural_ode_learns():
    losses = example("neural_ode_optax").train(iterations=40, width=16)
    assert losses[-1] < losses[0] / 3


def test_an_ensemble_spread_over_two_dask_workers():
    printed = subprocess.check_output([sys.executable, EXAMPLES / "dask_ensemble.py"], timeout=240)
    ensemble = example("dask_ensemble")
    right = ensemble.derivatives(np.linspace(0.5, 5, 1000), ensemble.van_der_pol).mean(axis=0)
    assert_close(np.array(json.loads(printed)), right, 1e-12)


def test_a_fit_spread_over_two_dask_workers():
    printed = subprocess.check_output([sys.executable, EXAMPLES / "dask_fit.py"], timeout=240)
    stiffness, low, high = example("dask_fit").fit()
    assert json.loads(printed) == [stiffness, low, high]
    assert low < 9.01 < high and high - low < 0.2


def test_a_library_for_any_backend(backend):
    library, rates = example("any_backend"), np.array([0.3, 0.1])
    value, gradient = backend.value_and_grad(library.attack_rate, rates)
    found = library.elasticities(backend.array(rates))
    assert type(found) is type(backend.array(rates))
    assert_close(found, gradient * rates / value, 1e-10)


def in_two_processes(name, arguments, environment):
    """What each printed last. `arguments` and `environment` are functions of a rank and a port."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    direct = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, EXAMPLES / f"{name}.py", *arguments(rank, port)],
            env={
                **direct,
                "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
                **environment(rank, port),
            },
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        printed = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    return [np.array(json.loads(text.splitlines()[-1])) for text in printed]


def test_an_ensemble_sharded_over_two_processes_of_two_devices():
    def arguments(rank, port):
        return f"--coordinator 127.0.0.1:{port} --processes 2 --rank {rank} --members 8".split()

    found = in_two_processes("sharded_ensemble", arguments, lambda *_: {"JAX_NUM_CPU_DEVICES": "2"})
    ensemble = example("sharded_ensemble")
    assert_close(found, [jax.grad(ensemble.energy)(*ensemble.inputs(8))] * 2, 1e-11)


def test_data_parallel_training_in_two_processes():
    def environment(rank, port):
        return {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": str(port),
            "RANK": str(rank),
            "WORLD_SIZE": "2",
        }

    found = in_two_processes("data_parallel", lambda *_: [], environment)
    training = example("data_parallel")
    assert_close(found, [training.train(training.NeuralOde())] * 2, 1e-8)
