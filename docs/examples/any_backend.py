"""A small library that takes any backend's arrays, and imports no framework."""

import rkadjoint as rka


def _sir(t, y, rates):
    infections, recoveries = rates[0] * y[0] * y[1], rates[1] * y[1]
    return rka.namespace(y).stack([-infections, infections - recoveries])


def attack_rate(rates, days=100):
    """The share of a population that an SIR epidemic reaches. Its caller may differentiate it."""
    return 1 - rka.solve(_sir, (0, days), [0.999, 0.001], rates).y_final[0]


def elasticities(rates, days=100):
    """The relative change in that share, for a relative change in each rate."""
    cost = rka.Cost(terminal=lambda y0, y_final, rates: 1 - y_final[0])
    result = rka.sensitivities(_sir, (0, days), [0.999, 0.001], rates, cost=cost, wrt="params")
    return result.d_params * rates / result.value


if __name__ == "__main__":
    import numpy as np

    rates = np.array([0.3, 0.1])
    print(f"attack rate {attack_rate(rates):.4f}, elasticities {elasticities(rates)}")
