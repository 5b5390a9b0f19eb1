"""All these tests run under both of JAX's strict modes."""

import jax
import jax.monitoring
import pytest


@pytest.fixture(autouse=True)
def _strict_modes(strict_jax):
    pass


@pytest.fixture(params=["native", "framework"])
def engine(request):
    """The default for the test. A model that the native engine declines then fails it."""
    request.getfixturevalue(f"{request.param}_by_default")
    return request.param


@pytest.fixture
def compilations():
    """Grows with each program that XLA compiles."""
    seen = []

    def listener(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)
