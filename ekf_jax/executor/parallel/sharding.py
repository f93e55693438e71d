"""Arrays that lie on several devices."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from ekf_jax.tracing import is_transformed

T = TypeVar("T")


class Split(NamedTuple):
    """A mesh, and the axes of it over which the trials are divided. The others repeat the work.

    The mesh is abstract inside the caller's transformations.
    """

    mesh: Mesh | AbstractMesh
    trials: PartitionSpec

    @classmethod
    def among(cls, devices: Sequence[jax.Device]) -> "Split":
        return cls(Mesh(np.array(devices), ("trials",)), PartitionSpec("trials"))

    def place(self, shared: object, batched: object) -> tuple[object, object]:
        return _put(shared, self.mesh, PartitionSpec()), _put(batched, self.mesh, self.trials)

    def divide(self, function: Callable[[object, object], T]) -> Callable[..., T]:
        """Make `function(shared, batched)` run for the trials of `batched` on all the devices."""
        if isinstance(self.mesh, Mesh):  # Each device runs it alone, and can take a fast path.
            specs = PartitionSpec(), self.trials
            return jax.shard_map(
                function, mesh=self.mesh, in_specs=specs, out_specs=self.trials, check_vma=False
            )

        # The caller's `vmap` may hold some of the mesh's axes, and `shard_map` cannot be told.
        def by_the_compiler(shared: object, batched: object) -> T:
            with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):
                return jax.sharding.auto_axes(
                    function, axes=self.mesh.explicit_axes, out_sharding=self.trials
                )(shared, batched)

        return by_the_compiler


def _put(tree: T, mesh: Mesh | AbstractMesh, spec: PartitionSpec) -> T:
    move = jax.reshard if isinstance(mesh, AbstractMesh) else jax.device_put
    return move(tree, NamedSharding(mesh, spec))


def _sharding(a: object) -> NamedSharding | None:
    """An array's sharding over a mesh, if it has one.

    Under a transformation only explicit axes can be seen. The compiler sees to the others.
    """
    if not isinstance(a, Array) or jax.typeof(a).sharding.mesh.empty:
        return None
    if is_transformed():
        sharding = jax.typeof(a).sharding
        return sharding if sharding.mesh.explicit_axes else None
    if isinstance(a.sharding, NamedSharding) and (
        a.sharding.mesh.size > 1 or a.sharding.mesh.explicit_axes
    ):
        return a.sharding
    return None


def find_split(X: Array | None, arguments: object) -> Split | None:
    """How the caller has divided the trials: as X's first axis is. None if there is no mesh."""
    if (lead := _sharding(X)) is not None:
        return Split(lead.mesh, PartitionSpec(*lead.spec[:1]))
    if other := next(filter(None, map(_sharding, jax.tree.leaves(arguments))), None):
        return Split(other.mesh, PartitionSpec())
    if is_transformed():
        mesh = jax.sharding.get_abstract_mesh()
        return Split(mesh, PartitionSpec()) if mesh.explicit_axes else None
    return None if (ambient := jax.sharding.get_mesh()).empty else Split(ambient, PartitionSpec())


def sharded_like_rows(values: Array, X: Array) -> Array:
    """Place a value for each row of X on the devices that hold that row."""
    if (sharding := _sharding(X)) is None or not any(sharding.spec[X.ndim - 2 : X.ndim - 1]):
        return values  # Its trials are divided as X's already.
    return _put(values, sharding.mesh, PartitionSpec(*sharding.spec[: X.ndim - 1]))
