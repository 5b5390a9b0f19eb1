"""The sensitivities of an ensemble of oscillators, spread over the workers of a Dask cluster.

It starts a cluster on this machine. For many machines, give `Client` your scheduler's address.
"""

import numpy as np
from distributed import Client, LocalCluster

import rkadjoint as rka


@rka.jit
def van_der_pol(t, y, mu):
    return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]


def derivatives(mus, f):
    """Of each member's final state by its own `mu`. A worker compiles once for all its parts."""
    return rka.sensitivities(f, (0, 10), [2.0, 0.0], mus, batch="params").d_params


def spread(client, mus, parts=8):
    futures = client.map(derivatives, np.array_split(mus, parts), f=van_der_pol)
    return np.concatenate(client.gather(futures))


def local_cluster():
    # A batch already runs on every core of its machine, so a worker needs only one thread.
    return LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None)


if __name__ == "__main__":
    with local_cluster() as cluster, Client(cluster) as client:
        print(spread(client, np.linspace(0.5, 5, 1000)).mean(axis=0).tolist())
