"""Arrays that lie on several devices."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from ekf_jax.executor.hardware import is_transformed

T = TypeVar("T")


class Split(NamedTuple):
    """A mesh, and the axes of it over which the trials are divided. The others repeat the work."""

    mesh: Mesh | AbstractMesh
    trials: PartitionSpec

    def place(self, shared: object, own: object) -> tuple[object, object]:
        return _put(shared, self.mesh, PartitionSpec()), _put(own, self.mesh, self.trials)

    def on_each_device(self, function: Callable[[object, object], T]) -> Callable[..., T]:
        """`function(shared, own)`, where each device sees only its trials of `own`."""
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(PartitionSpec(), self.trials),
            out_specs=self.trials,
            axis_names=frozenset(self.mesh.axis_names) - frozenset(self.mesh.manual_axes),
            check_vma=False,
        )


def _put(tree: T, mesh: Mesh | AbstractMesh, spec: PartitionSpec) -> T:
    move = jax.reshard if isinstance(mesh, AbstractMesh) else jax.device_put
    return move(tree, NamedSharding(mesh, spec))


def _sharding(a: object) -> NamedSharding | None:
    """Under a transformation only explicit axes can be seen. The compiler sees to the others."""
    if not isinstance(a, Array):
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
    """A value for each row of X, on the devices that hold that row."""
    if (sharding := _sharding(X)) is None or not any(sharding.spec[X.ndim - 2 : X.ndim - 1]):
        return values  # Its trials are divided as X's already.
    return _put(values, sharding.mesh, PartitionSpec(*sharding.spec[: X.ndim - 1]))
