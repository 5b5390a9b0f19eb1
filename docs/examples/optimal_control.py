"""Steer y' = u from y = 1, for the least integral of y^2 + u^2 up to t = 1. That is tanh(1)."""

import numpy as np
from scipy.optimize import minimize

import rkadjoint as rka


def control(t, levels):
    """Constant on each of `len(levels)` equal intervals."""
    return levels[min(int(t * len(levels)), len(levels) - 1)]


def optimise(intervals=20):
    cost = rka.Cost(running=lambda t, y, levels: y**2 + control(t, levels) ** 2)
    switches = np.arange(1, intervals) / intervals

    def cost_and_gradient(levels):
        result = rka.sensitivities(
            lambda t, y, levels: control(t, levels),
            (0, 1),
            1.0,
            levels,
            cost=cost,
            wrt="params",
            jumps=switches,
        )
        return float(result.value), result.d_params

    return minimize(cost_and_gradient, np.zeros(intervals), jac=True, method="L-BFGS-B").fun


if __name__ == "__main__":
    print(f"least cost {optimise():.5f}; with a continuous control, {np.tanh(1):.5f}")
