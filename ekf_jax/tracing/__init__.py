"""One rule for users' code: a call computes with what that code says now.

JAX knows a program by the objects that went into it, and so misses an edit of anything that they
read. Here the library's own classes are still known by their structure, but users' code is traced
afresh at each call, and known by a `Digest` of that trace. `pin` ties the digest to the object.
Compiled programs, checkpoints, `join` and hosts all compare these digests.
"""

from ekf_jax.core.settings import setting
from ekf_jax.tracing.cache import CacheEntry, Jitted, cache_entry, is_compiling
from ekf_jax.tracing.context import is_partitionable, is_transformed, with_these_settings
from ekf_jax.tracing.digest import Digest
from ekf_jax.tracing.pinned import Pinned, holds_code, pin, pin_code
from ekf_jax.tracing.replay import replayed_method

__all__ = [
    "CacheEntry",
    "Digest",
    "Jitted",
    "Pinned",
    "cache_entry",
    "holds_code",
    "is_compiling",
    "is_partitionable",
    "is_transformed",
    "pin",
    "pin_code",
    "replayed_method",
    "setting",
    "with_these_settings",
]
