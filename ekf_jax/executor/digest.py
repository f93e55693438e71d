"""A digest of what a function computes: its operations and constants, but not its names."""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from ekf_jax.executor.rewrite import Traced, all_equations, aval
from ekf_jax.numerics.pytree import key_as_words

# Parameters that only name things, and rules for derivatives. A rule that is used gets traced.
_IGNORED = frozenset(
    {"name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "callback"}
)
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


class Digest(NamedTuple):
    """
    Attributes:
        text: Equal in every process, under one release of JAX.
        is_complete: False if the function calls back into Python, where no trace can follow.
    """

    text: str
    is_complete: bool


def digest_of(function: Callable[..., Any], *examples: object) -> Digest:
    """It is traced afresh, so it shows the present values of whatever it reads."""
    traced, hasher = Traced.of(function, *examples), hashlib.sha256()
    for word in _words(traced.closed):
        hasher.update(word if isinstance(word, bytes) else f"{word};".encode())
    names = {eqn.primitive.name for eqn in all_equations(traced.closed)}
    return Digest(hasher.hexdigest()[:16], not names & {"pure_callback", "io_callback"})


def _words(part: object) -> Iterator[str | bytes]:
    if isinstance(part, core.Jaxpr | core.ClosedJaxpr):
        yield from _words(list(getattr(part, "consts", ())))
        yield from _program(getattr(part, "jaxpr", part))
    elif isinstance(part, np.ndarray | np.generic | jax.Array):
        yield f"{part.dtype}{part.shape}"
        yield np.asarray(key_as_words(part)).tobytes()
    elif isinstance(part, dict):
        yield from _words(sorted(item for item in part.items() if item[0] not in _IGNORED))
    elif isinstance(part, set | frozenset):
        yield from sorted(map(repr, part))
    elif isinstance(part, list | tuple):
        yield f"{len(part)} items"
        for item in part:
            yield from _words(item)
    elif hasattr(part, "__array__"):  # JAX has wrappers of its own for constants.
        yield from _words(np.asarray(part))
    else:
        yield _ADDRESS.sub("", repr(part))


def _program(jaxpr: Any) -> Iterator[str | bytes]:
    numbers: dict[int, int] = {}

    def variables(some: list[Any]) -> Iterator[str | bytes]:
        for var in some:
            yield str(aval(var))
            is_literal = isinstance(var, core.Literal)
            yield from _words(var.val if is_literal else numbers.setdefault(id(var), len(numbers)))

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name
        yield from _words(dict(eqn.params))
        yield from variables([*eqn.invars, *eqn.outvars])
    yield from variables(jaxpr.outvars)
