"""The time and the memory of a gradient of large models, and of the same at ten times the size."""

import resource
import time

import numpy as np

import rkadjoint as rka

from . import networks
from .timing import best_times, duration, in_a_new_process

GROWTH = 10
SQUARES = rka.Cost(terminal=rka.jit(lambda t, y, p: np.sum(y**2)))


def _gradient(f, y0, params, cost=SQUARES, **options):
    f = rka.jit(f)
    options |= {"cost": cost, "wrt": "params", "engine": "native"}
    return lambda: rka.sensitivities(f, (0, 1), y0, params, **options)


def reactions(count):
    """Reversible bindings among half as many species, with a line of Python for each."""
    species = count // 2
    partners = np.random.default_rng(1).integers(species, size=(count, 3)).tolist()

    def f(t, amounts, rates):
        changes = [0.0] * species
        for (first, second, bound), (binding, release) in zip(partners, rates, strict=True):
            flux = binding * amounts[first] * amounts[second] - release * amounts[bound]
            changes[first] -= flux
            changes[second] -= flux
            changes[bound] += flux
        return changes

    return _gradient(f, np.ones(species), np.linspace(0.05, 0.15, 2 * count).reshape(count, 2))


def cells_in_a_loop(count):
    """Diffusion and logistic growth on a ring, cell by cell."""

    def f(t, u, p):
        return [
            p[0] * (u[i - 1] - 2 * u[i] + u[(i + 1) % count]) + p[1] * u[i] * (1 - u[i])
            for i in range(count)
        ]

    return _gradient(f, np.linspace(0, 1, count), np.ones(2))


def cells_in_slices(count):
    """The same model, written on whole arrays."""

    def f(t, u, p):
        return p[0] * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) + p[1] * u * (1 - u)

    return _gradient(f, np.linspace(0, 1, count), np.ones(2))


def observed_states(count):
    """A sum of squares over every state at 100 times."""
    misfit = rka.Cost(observed=rka.jit(lambda ts, ys, p: np.sum((ys - 0.5) ** 2)))
    times = np.linspace(0.01, 1, 100)
    return _gradient(lambda t, y, p: -p * y, np.ones(count), 1.0, misfit, t_eval=times)


def rows_of_a_network(count):
    """A tanh network of widths 16-128-128-16 on PyTorch."""
    return networks.gradient(((16, 128, 128, 16), "Tanh", count), networks.OURS)


SIZES = {
    reactions: 3000,
    cells_in_a_loop: 400,
    cells_in_slices: 400,
    observed_states: 1000,
    rows_of_a_network: 256,
}


def _measured(model, size):
    """Return the cells for the first call, a warm one, and the process's peak of memory."""
    call = model(size)
    start = time.perf_counter()
    call()
    first = time.perf_counter() - start
    (warm,), _ = best_times([call], rounds=1)
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return duration(first), duration(warm), f"{kilobytes / 1024:.0f} MB"


def large_models():
    """Print the table of the performance page."""
    print("\n| workload | size | first gradient | warm gradient | peak memory |")
    print("|---|---|---|---|---|")
    for model, usual in SIZES.items():
        for size in (usual, GROWTH * usual):
            cells = model.__name__.replace("_", " "), f"{size:,}"
            print(f"| {' | '.join(cells + in_a_new_process(_measured, model, size))} |", flush=True)
