"""Users' objects as arguments of programs: known by what they compute, and not by what they are."""

import dataclasses
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from ekf_jax.core.packed import Packed
from ekf_jax.core.pytree import node, static, structure_of, with_new_views
from ekf_jax.numerics.arithmetic import full_precision
from ekf_jax.storage import names
from ekf_jax.tracing.context import with_these_settings
from ekf_jax.tracing.digest import Digest

T = TypeVar("T")

# The library's classes are frozen, so an answer holds for good. Single steps ask each time.
_without_code = weakref.WeakSet[object]()


def holds_code(value: object) -> bool:
    """Whether any part of a value is a function, or of a class from outside the library."""
    if (layout := names.layout_of(type(value))) is not None:
        if value not in _without_code and not holds_code(layout.parts(value)):
            _without_code.add(value)
        return value not in _without_code
    if isinstance(value, Packed):
        return holds_code(value.unpack())
    if isinstance(value, list | tuple | dict) and type(value) in (list, tuple, dict):
        return any(map(holds_code, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, int | float | str | np.ndarray | np.generic | jax.Array | None)


@dataclasses.dataclass(frozen=True)
class _Code:
    """The static part of a pinned object.

    Two are equal if they compute the same, and give the same classes.
    """

    digest: Digest
    result_structure: Hashable
    results: Any = dataclasses.field(compare=False)
    structure: Any = dataclasses.field(compare=False)
    thread: int = dataclasses.field(compare=False)
    text_now: Callable[[], str] = dataclasses.field(compare=False)


@node
class Pinned:
    """An object with users' code. Inside a program of `cache_entry` it is that object again."""

    leaves: list[Any]
    code: _Code = static()

    @property
    def digest(self) -> Digest:
        return self.code.digest

    @property
    def results(self) -> Any:
        """The shapes of what the traced use of the object gives."""
        return self.code.results


def pin(value: object, use: Callable[..., Any], *examples: object) -> Pinned:
    """Trace `use(value, *examples)`, which must ask the value all that a program will ask of it."""
    leaves, structure = jax.tree.flatten(value)
    leaves = with_new_views(leaves)
    others, other_structure = jax.tree.flatten(examples)
    mesh, count = jax.sharding.get_abstract_mesh(), len(leaves)

    @full_precision
    def trace(*arrays: object) -> tuple[Any, Any]:
        # A new function each time, or JAX would give back an earlier trace.
        def flat(*arrays: object) -> Any:
            value = jax.tree.unflatten(structure, arrays[:count])
            return use(value, *jax.tree.unflatten(other_structure, arrays[count:]))

        with jax.disable_jit(False):
            return jax.make_jaxpr(flat, return_shape=True)(*arrays)

    traced, results = trace(*leaves, *others)
    types = traced.in_avals

    @with_these_settings
    def text_now() -> str:
        with jax.sharding.use_abstract_mesh(mesh):
            return Digest.of(trace(*types)[0]).text

    digest, thread = Digest.of(traced), threading.get_ident()
    code = _Code(digest, structure_of(results), results, structure, thread, text_now)
    return Pinned(leaves, code)


def pin_code(value: T, use: Callable[..., Any], *examples: object) -> T:
    """Pin a value if it holds users' code. The result is typed as what a program will see."""
    pinned: Any = pin(value, use, *examples) if holds_code(value) else with_new_views(value)
    return pinned


def _is_pinned(part: object) -> bool:
    return isinstance(part, Pinned)


def pins_in(tree: object) -> list[Pinned]:
    return [*filter(_is_pinned, jax.tree.leaves(tree, is_leaf=_is_pinned))]


def unpinned(tree: T) -> T:
    def restored(part: Any) -> Any:
        if not _is_pinned(part):
            return part
        if part.code.thread != threading.get_ident():
            _check_unchanged(part.code)
        return jax.tree.unflatten(part.code.structure, part.leaves)

    return jax.tree.map(restored, tree, is_leaf=_is_pinned)


def _check_unchanged(code: _Code) -> None:
    """Raise if the code has changed since it was pinned.

    A worker thread traces later than the call began, and may see other values than its caller did.

    Code that never says the same twice, as when it draws from NumPy, has nothing to keep to.
    """
    now = code.text_now()
    if now != code.digest.text and now == code.text_now():
        raise RuntimeError(
            "your learner, stream or record no longer computes what it did when this call began: "
            "it was edited meanwhile, or it reads a value that belongs to the calling thread"
        )
