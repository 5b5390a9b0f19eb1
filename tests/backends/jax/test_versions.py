"""JAX as others have it: in a version that has moved a name, or beside a GPU."""

import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import rkadjoint as rka


def decay(t, y, k):
    return -k * y


def slope(f=decay, **options):
    found = rka.sensitivities(f, (0, 1), jnp.array(1.0), jnp.array(1.0), method="bs3", **options)
    assert found.d_params == pytest.approx(-1 / math.e, rel=1e-3)
    return found.solution.engine


def moved(*_):
    raise AttributeError("it has moved")


def test_without_keys_a_solve_is_only_compiled_anew(monkeypatch):
    monkeypatch.setattr("rkadjoint_jax._keys.key_of_equation", moved)
    with pytest.warns(rka.EngineWarning, match=f"JAX {jax.__version__}, each solve is compiled"):
        assert slope(engine="framework") == "jax"


def test_a_scan_of_another_layout_is_left_to_jax(monkeypatch):
    def scanning(t, y, k):
        return jax.lax.scan(lambda y, _: (-k * y, None), y, length=1)[0]

    assert slope(scanning) == "native"
    monkeypatch.setattr("rkadjoint_jax._record.interpreter.scan_operands", moved)
    assert slope(scanning) == "jax"
    with pytest.raises(ValueError, match=jax.__version__):
        slope(scanning, engine="native")


def test_only_shard_map_needs_the_setting_for_varying_casts(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.config", None)
    assert slope() == "native"
    mesh, spec = jax.sharding.Mesh(jax.devices(), "devices"), jax.P("devices")
    final = jax.shard_map(
        lambda y0: rka.solve(decay, (0, 1), y0, 1.0).y_final,
        mesh=mesh,
        in_specs=spec,
        out_specs=spec,
    )
    with pytest.raises(
        NotImplementedError, match=f"JAX {jax.__version__}, a solve under shard_map"
    ):
        final(jnp.ones(2))


WITHOUT_RULE_TABLES = """
import jax
from jax.interpreters import batching, partial_eval
del batching.primitive_batchers, partial_eval.dce_rules
import rkadjoint as rka
print(f"{jax.grad(lambda y0: rka.solve(lambda t, y: -y, (0, 1), y0).y_final)(1.0):.3f}")
"""


def test_without_the_tables_for_vmap_and_dead_code_gradients_work():
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_RULE_TABLES], capture_output=True, text=True
    )
    assert done.stdout == "0.368\n"
    assert f"JAX {jax.__version__}, a solve cannot be mapped by vmap" in done.stderr


def test_arrays_that_are_committed_to_the_cpu_are_native_beside_a_gpu(monkeypatch):
    def solve(y0, **options):
        return rka.solve(decay, (0, 1), y0, 1.0, method="euler", dt=0.5, **options)

    def final(y0):
        return solve(y0, engine="native").y_final

    committed = jax.device_put(jnp.array(1.0), jax.devices("cpu")[0])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert solve(committed).engine == "native"
    assert solve(jnp.array(1.0)).engine == "jax"
    assert jax.grad(final)(committed) == jax.jit(final)(committed) == 0.25
