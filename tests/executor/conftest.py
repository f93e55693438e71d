import jax
import pytest

from ekf_jax.executor import availability, fallback
from ekf_jax.tracing import cache


@pytest.fixture
def first_use():
    """As in a new process."""

    def forget():
        availability.available.cache_clear()
        fallback._warned.clear()
        cache._records.clear()
        jax.clear_caches()

    forget()
    yield
    forget()
