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
# The tests never touch the cache of whoever runs them.
os.environ["RKADJOINT_CACHE_DIR"] = ""
# The tests run on every core already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import HealthCheck, settings

from frameworks import BACKENDS, EVERY_ENGINE, ROUTES
from rkadjoint._plan import engines
from rkadjoint._plan.planner import PLANS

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

ENGINE_FIXTURES = {"engine", "backend", "eager", "every_engine", "route"}
UNOPTIMISED = {"methods", "reverse", "torch", "odeint", "test_benchmarks"}
"""The folders and files with the most programs. All others compile as users' models do."""


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("falls_back"):
            item.add_marker(pytest.mark.filterwarnings("ignore::rkadjoint.EngineWarning"))
        if item.get_closest_marker("steps_over_a_jump"):
            item.add_marker(pytest.mark.filterwarnings("ignore:f may jump"))


def on_its_engine(backend, request):
    request.getfixturevalue(f"{backend.engine}_by_default")
    if backend.name == "jax":
        request.getfixturevalue("strict_jax")
    return backend


@pytest.fixture
def framework_by_default(monkeypatch):
    """A call that names no engine runs on the framework's."""
    monkeypatch.setattr("rkadjoint._plan.arguments.options.DEFAULT_ENGINE", "framework")


@pytest.fixture
def native_by_default(request, monkeypatch):
    """The engine is chosen as it is for users, and the test fails unless that is the native one.

    A test that is marked `falls_back` fails unless the native engine declines one of its calls.
    """
    is_expected = request.node.get_closest_marker("falls_back") is not None
    on_the_framework = engines._on_the_framework
    fallbacks = []

    def spy(call, act, fallback_reason):
        if fallback_reason is not None:
            fallbacks.append(fallback_reason)
        # A model that raises does so on the framework, which is no fault of the engine's.
        result = on_the_framework(call, act, fallback_reason)
        if fallback_reason is not None and not is_expected:
            pytest.fail(fallback_reason)
        return result

    monkeypatch.setattr(engines, "_on_the_framework", spy)
    yield
    assert fallbacks or not is_expected, "It is marked falls_back, but every call ran natively."


@pytest.fixture(autouse=True)
def _watch_what_falls_back(request):
    """A test that is marked `falls_back`, and runs on no backend's fixture, is checked as well."""
    has_an_engine = not ENGINE_FIXTURES.isdisjoint(request.fixturenames)
    if request.node.get_closest_marker("falls_back") and not has_an_engine:
        request.getfixturevalue("native_by_default")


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
    if not UNOPTIMISED.isdisjoint({request.path.parent.name, request.path.stem}):
        monkeypatch.setattr("rkadjoint_native.policy.CODE_GENERATION_LEVEL", 0)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _forget_plans():
    """A plan that is kept would outlast the limits and settings that a test has patched."""
    PLANS.clear()
