"""A data set as a stream."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ekf_jax.core import checks
from ekf_jax.core.pytree import is_traced, node, static
from ekf_jax.inputs.sparse import Ragged, Sparse, check_features
from ekf_jax.inputs.sparse_input import as_features
from ekf_jax.numerics.families import resolve
from ekf_jax.numerics.family import Family
from ekf_jax.numerics.noise import Noise
from ekf_jax.streams.protocol import Row


@node
class Replay:
    X: Array | Sparse
    y: Array
    family: Family
    in_order: bool = static(default=False)

    @property
    def dim(self) -> int:
        return self.X.shape[1]

    @property
    def length(self) -> int:
        return len(self.X)

    def init(self, key: Array) -> Array | None:
        if self.in_order:
            return None
        return jax.random.permutation(key, jnp.arange(self.length, dtype=jnp.int32))

    def draw(self, order: Array | None, noise: Noise) -> tuple[Array | None, Row]:
        place = noise.step if order is None else order[noise.step]
        x, y = self.X[place], self.y[place]
        return order, Row(x.todense() if isinstance(x, Sparse) else x, y)


def replay(
    X: Any, y: ArrayLike, family: Family | str = "logistic", *, shuffle: bool = True
) -> Replay:
    """The rows of a data set, once each, in another random order for each trial.

    With `shuffle=False` they keep their order, so trials differ only if a learner draws at random.
    Regret is against the best fixed θ in hindsight. A study cannot have more steps than rows.
    X may be sparse. It stays so, but each row is made dense as it is drawn.
    """
    features, labels, family = as_features("X", X), checks.as_array("y", y), resolve(family)
    if features.ndim != 2 or not features.size or labels.shape != features.shape[:1]:
        raise ValueError(
            f"X must have shape (rows, dim) and y shape (rows,); "
            f"got {features.shape} and {labels.shape}"
        )
    if is_traced((features, labels)):
        raise ValueError("replay checks its rows, so make it outside jit, vmap and grad")
    check_features(features)
    family.check(labels)
    features = features.padded() if isinstance(features, Ragged) else features
    if isinstance(features, Sparse):
        features = Sparse(features.indices, features.values * 1.0, features.dim)
    else:
        features = features * 1.0
    return Replay(features, labels * 1.0, family, in_order=not shuffle)
