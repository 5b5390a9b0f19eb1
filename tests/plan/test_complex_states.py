"""Complex states, which the native engine and the stiff method take as pairs of real numbers."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import rkadjoint as rka
from frameworks import BACKENDS, assert_close

HAMILTONIAN = np.array([[0, 1 - 0.5j], [1 + 0.5j, 0.5]])
PSI0 = np.array([0.6, 0.8j])
TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def evolved(t):
    return scipy.linalg.expm(-1j * t * HAMILTONIAN) @ PSI0


def schroedinger(t, psi, hamiltonian):
    return -1j * hamiltonian @ psi


@pytest.mark.parametrize("method", ["dopri5", "rodas5p"])
def test_a_complex_matrix_in_params_is_seen_in_every_call(method):
    f = rka.jit(schroedinger)
    for scale in (1, 2, 3):
        options = {"method": method, "t_eval": [0.5, 1], "atol": [1e-9, 1e-10], "engine": "native"}
        solution = rka.solve(f, (0, 1), PSI0, scale * HAMILTONIAN, **options)
        assert_close(solution.ys, np.stack([evolved(scale / 2), evolved(scale)]), 1e-5)


def test_a_sparse_matrix_a_batch_and_dense_output():
    matrix = scipy.sparse.csr_array(-1j * HAMILTONIAN)
    batch = rka.solve(lambda t, y: matrix @ y, (0, 1), np.stack([PSI0, 1j * PSI0]), batch="y0")
    assert batch.engine == "native"
    assert_close(batch.y_final, np.stack([evolved(1), 1j * evolved(1)]), 1e-5)
    dense = rka.solve(lambda t, y: matrix @ y, (0, 1), PSI0, dense_output=True)
    assert_close(dense.at(0.3), evolved(0.3), 1e-5)


def test_a_real_leaf_beside_a_complex_one_and_an_event():
    def f(t, y):
        return {"clock": abs(y["z"]) ** 2, "z": 1j * y["z"]}

    event = rka.Event(lambda t, y: y["z"].real, terminal=True)
    solution = rka.solve(f, (0, 9), {"clock": 0.0, "z": 2 + 0j}, events=event, **TIGHT)
    assert solution.engine == "native"
    assert_close(solution.y_final, {"clock": 2 * np.pi, "z": 2j}, 1e-7)


@pytest.mark.parametrize("mode", ["adjoint", "tangent"])
def test_derivatives_follow_autograds_convention(mode):
    def misfit(psi):
        return anp.real(psi[0] * psi[1]) + anp.imag(psi[0])

    def f(t, psi, k):
        return -1j * k * HAMILTONIAN @ psi

    propagator = scipy.linalg.expm(-1j * HAMILTONIAN)
    right = autograd.grad(lambda psi: misfit(propagator @ psi))(PSI0)
    cost = rka.Cost(lambda y0, psi, k: misfit(psi))
    found = rka.sensitivities(f, (0, 1), PSI0, 1.0, cost=cost, mode=mode, engine="native", **TIGHT)
    assert_close(found.d_y0, right, 1e-7)
    assert_close(found.d_params, (misfit(evolved(1.0001)) - misfit(evolved(0.9999))) / 2e-4, 1e-6)
    by_solve = autograd.grad(lambda psi: misfit(rka.solve(f, (0, 1), psi, 1.0, **TIGHT).y_final))
    assert_close(by_solve(PSI0), right, 1e-7)


@pytest.mark.parametrize("name", BACKENDS)
def test_the_stiff_method_takes_a_model_that_is_not_holomorphic(name):
    backend = BACKENDS[name]

    def height(k):
        def f(t, z, k):
            xp = rka.namespace(z)
            return 1j * z - k * (z * xp.conj(z)) * z

        engine = backend.engine if backend.name == "autograd" else "framework"
        final = rka.solve(f, (0, 1), 1 + 0j, k, method="rodas5p", engine=engine).y_final
        return rka.namespace(final).imag(final)

    assert_close(backend.grad(height, 4.0), -np.sin(1) / 27, 1e-4)
