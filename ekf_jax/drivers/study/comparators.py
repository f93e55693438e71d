"""What regret is measured against: the stream's θ*, or the best fixed θ in hindsight."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ekf_jax import tracing
from ekf_jax.core.packed import Packed
from ekf_jax.core.pytree import cast
from ekf_jax.core.varying import varying_like
from ekf_jax.drivers.comparator import Comparator
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.history import History
from ekf_jax.streams.protocol import StreamSource

# What `best_losses` gives at each checkpoint.
DTYPES = {"best": float, "converged": bool}


@tracing.Jitted
def _comparator(packed: Packed, *, dtype: DTypeLike) -> Array | None:
    source: StreamSource = cast(StreamSource(packed), dtype)
    return source.comparator(source.init(jax.random.key(0), dtype), dtype)


def true_theta_shape(source: StreamSource, dtype: DTypeLike) -> Any:
    """The shape of the stream's θ*; None if it has none."""
    return _comparator.eval_shape(source.packed, dtype=dtype)


def checked(request: object) -> Comparator | None:
    """The best θ that `comparator=` asks for; None if it leaves the choice to the stream."""
    if isinstance(request, Comparator):
        return request
    if not isinstance(request, str) or request not in ("auto", "hindsight"):
        raise ValueError(
            f"comparator must be one of 'auto', 'hindsight', or ej.comparator(...); got {request!r}"
        )
    return Comparator() if request == "hindsight" else None


def in_words(comparator: Comparator | None, *, with_numbers: bool) -> str:
    """Name the best θ in hindsight for a title."""

    def with_its(name: str, value: Array) -> str:
        return f" of {name} {value:.4g}" if with_numbers and not value.ndim else ""

    limits = []
    if comparator is not None and comparator.radius is not None:
        limits.append(f"in a ball{with_its('radius', comparator.radius)}")
    if comparator is not None and comparator.prior_variance is not None:
        limits.append(f"under a prior{with_its('variance', comparator.prior_variance)}")
    return f"the best θ {' '.join(limits) or 'in hindsight'}"


def at_checkpoints(
    solve: Callable[[Array, Array], tuple[Array, dict[str, Array]]], theta: Array, rows: Array
) -> dict[str, Array]:
    """What `solve(θ, rows)` finds, each time from the θ before. It skips a checkpoint of 0."""
    solve = jax.jit(solve)  # So that it is traced only once.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, theta, rows[0])[1])

    def turn(theta: Array, rows: Array) -> tuple[Array, dict[str, Array]]:
        return lax.cond(rows > 0, solve, lambda theta, _: (theta, blank), theta, rows)

    return lax.scan(turn, theta, rows)[1]


def best_losses(
    comparator: Comparator, family: Family, history: History, checkpoints: Array
) -> dict[str, Array]:
    """The least total loss of a fixed θ at each checkpoint, in JAX's default precision."""
    comparator, family, history = cast((comparator, family, history), float)

    def solve(theta: Array, rows: Array) -> tuple[Array, dict[str, Array]]:
        fit = comparator.fit(family, history, rows, theta)
        return fit.theta, {"best": fit.loss, "converged": fit.converged}

    origin = jnp.zeros((*family.shape, history.blocks.features.shape[1]))
    return at_checkpoints(solve, varying_like(history, origin), checkpoints)
