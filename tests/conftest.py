import jax
import pytest


@pytest.fixture(autouse=True)
def precision(request):
    """Tests run in 64-bit mode, and with strict broadcasting, unless marked `default_jax`."""
    if request.node.get_closest_marker("default_jax"):
        yield
    else:
        with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
            yield


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Thousands of compiled programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
