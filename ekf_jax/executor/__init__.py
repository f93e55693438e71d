"""The executor: take this step over these trials, on this hardware.

Drivers describe the work as a `Task`, inside a function that `over_trials` or a `Team` compiles
and spreads. `plain.py` defines the result, and `fast/` has quicker ways to the same numbers.
Nothing outside this folder knows of XLA.
"""

from ekf_jax.executor.cache import programs_kept_in
from ekf_jax.executor.digest import Digest, digest_of
from ekf_jax.executor.hardware import gathered, is_transformed, memory_for, one_behind
from ekf_jax.executor.hosts import host_of_each, merge_hosts, on_every_host
from ekf_jax.executor.outlook import Outlook
from ekf_jax.executor.path import Path, paths_taken
from ekf_jax.executor.program import Destination, Share, choose
from ekf_jax.executor.sharding import sharded_like_rows
from ekf_jax.executor.spread import is_on_the_host, over_trials
from ekf_jax.executor.task import Drawn, Stored, Task, Varying, each_trial, map_varying
from ekf_jax.executor.team import Team

__all__ = [
    "Destination",
    "Digest",
    "Drawn",
    "Outlook",
    "Path",
    "Share",
    "Stored",
    "Task",
    "Team",
    "Varying",
    "choose",
    "digest_of",
    "each_trial",
    "gathered",
    "host_of_each",
    "is_on_the_host",
    "is_transformed",
    "map_varying",
    "memory_for",
    "merge_hosts",
    "on_every_host",
    "one_behind",
    "over_trials",
    "paths_taken",
    "programs_kept_in",
    "sharded_like_rows",
]
