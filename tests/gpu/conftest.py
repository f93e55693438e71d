"""JAX has no Triton from 0.12.2 on. `test_kernel.py` tests that such cards then take chunks."""

import pytest

from ekf_jax.executor.gpu import back_ends


@pytest.fixture(autouse=True)
def skip_what_needs_triton(request):
    gpu = request.node.callspec.params.get("gpu") if hasattr(request.node, "callspec") else None
    needs_it = gpu in ("A100", "L4", "RTX 3090") or "triton" in request.node.name
    if needs_it and not back_ends.is_there("Triton"):
        pytest.skip("this JAX has no Triton")
