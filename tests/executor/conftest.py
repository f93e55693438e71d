import jax
import pytest

from ekf_jax.executor import availability, program


@pytest.fixture
def first_use():
    """As in a new process."""

    def forget():
        availability.available.cache_clear()
        availability._warned.clear()
        program._compiled.cache_clear()
        program._failures.clear()
        program._trusted.clear()
        program._first_call.cache_clear()
        jax.clear_caches()

    forget()
    yield
    forget()
