"""The starts and a profile of a fit, spread over the workers of a Dask cluster.

It starts a cluster on this machine. For many machines, give `Client` your scheduler's address.
"""

import numpy as np
from distributed import Client, LocalCluster

import rkadjoint as rka


def spring(t, y, p):
    position, velocity = y
    return [velocity, -p["stiffness"] * position - p["damping"] * velocity]


def fit(executor=None):
    """Return the stiffness and its interval. Most starts end at a wrong frequency."""
    times = np.linspace(0, 10, 40)
    noise = np.random.default_rng(0).normal(0, 0.05, len(times))
    positions = np.exp(-0.1 * times) * np.cos(3 * times) + noise
    swings = rka.Experiment(times, positions, y0=[1, -0.1], observe=lambda t, y: y[0])
    params = {
        "stiffness": rka.Parameter(1, bounds=(0.5, 50), scale="log"),
        "damping": rka.Parameter(0.5, bounds=(0, 1)),
    }
    result = rka.fit(spring, swings, params, starts=8, seed=0, executor=executor)
    return [result.params["stiffness"], *result.profile("stiffness", executor=executor).interval]


if __name__ == "__main__":
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, Client(cluster) as client:
        print(fit(client.get_executor()))
