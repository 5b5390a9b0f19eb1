"""The fixtures that run a test on several backends and engines."""

import gc
import os
from importlib.metadata import version

# The tests compile hundreds of small programs, and run each once.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    # XLA aborts on a flag that it does not know.
    + " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    * version("jaxlib").startswith("0.10."),
)
# The tests run on every core already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import HealthCheck, settings

import turns
from frameworks import BACKENDS, EVERY_ENGINE, ROUTES

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
# Tracing makes many objects, and each collection would scan all the frameworks again.
gc.freeze()
gc.set_threshold(50_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--every-combination", action="store_true", help="of case and backend")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--every-combination"):
        left_out = list(turns.left_out(items))
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]


def on_its_engine(backend, request):
    falls_back = backend.engine == "native" and request.node.get_closest_marker("falls_back")
    request.getfixturevalue("monkeypatch").setattr(
        "rkadjoint._plan.arguments.options.DEFAULT_ENGINE", "auto" if falls_back else backend.engine
    )
    if backend.name == "jax":
        request.getfixturevalue("strict_jax")
    return backend


@pytest.fixture
def strict_jax():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(params=BACKENDS)
def backend(request):
    return on_its_engine(BACKENDS[request.param], request)


@pytest.fixture(params=EVERY_ENGINE)
def every_engine(request):
    return on_its_engine(EVERY_ENGINE[request.param], request)


@pytest.fixture(params=[name for name, backend in BACKENDS.items() if backend.is_eager])
def eager(request):
    return on_its_engine(BACKENDS[request.param], request)


@pytest.fixture
def native(request):
    return on_its_engine(BACKENDS["native"], request)


@pytest.fixture(params=ROUTES)
def route(request):
    """A way to a gradient: `sensitivities`, or the framework's own, on each backend."""
    on_its_engine(ROUTES[request.param].backend, request)
    return ROUTES[request.param]


@pytest.fixture(autouse=True)
def _compile_quickly(request, monkeypatch):
    """The tests of the native engine itself, and of the manual, keep LLVM's optimiser."""
    if request.path.parent.name != "native" and request.path.stem != "test_docs":
        monkeypatch.setattr("rkadjoint_native.policy.CODE_GENERATION_LEVEL", 0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()
