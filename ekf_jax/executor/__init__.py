"""The executor: take this step over these trials, on this hardware.

Drivers describe the work as a `Task`, inside a function that `over_trials` or a `WorkerPool`
compiles and spreads. `plain.py` defines the result, and `strategies.py` lists the quicker ways to
the same numbers. The executor knows no learner, and nothing outside it knows of XLA.
"""

from ekf_jax.executor.availability import can_isolate
from ekf_jax.executor.disk import programs_kept_in
from ekf_jax.executor.isolation import isolated
from ekf_jax.executor.lookups import as_lines, entries_from, in_parts, look_up, write_back
from ekf_jax.executor.parallel.hardware import (
    DEVICE_SETTINGS,
    gathered,
    memory_for,
    preferring_a_cpu,
)
from ekf_jax.executor.parallel.hosts import barrier, before_barrier, host_of_each, merge_hosts
from ekf_jax.executor.parallel.pool import WorkerPool
from ekf_jax.executor.parallel.sharding import Split, sharded_like_rows
from ekf_jax.executor.parallel.spread import is_on_the_host, on_plain_path, over_trials
from ekf_jax.executor.parallel.threads import POOL_SIZES, Background, pipelined
from ekf_jax.executor.path import Path, paths_taken
from ekf_jax.executor.plain import scan
from ekf_jax.executor.program import Destination, Shard, choose
from ekf_jax.executor.step_plan import LONGEST_STUDY_BLOCK, MIN_SHORTCUT_STEPS, StepPlan
from ekf_jax.executor.task import (
    Drawn,
    Lookups,
    Shortcuts,
    Stored,
    Task,
    Varying,
    each_trial,
    map_varying,
)

__all__ = [
    "DEVICE_SETTINGS",
    "LONGEST_STUDY_BLOCK",
    "MIN_SHORTCUT_STEPS",
    "POOL_SIZES",
    "Background",
    "Destination",
    "Drawn",
    "Lookups",
    "Path",
    "Shard",
    "Shortcuts",
    "Split",
    "StepPlan",
    "Stored",
    "Task",
    "Varying",
    "WorkerPool",
    "as_lines",
    "barrier",
    "before_barrier",
    "can_isolate",
    "choose",
    "each_trial",
    "entries_from",
    "gathered",
    "host_of_each",
    "in_parts",
    "is_on_the_host",
    "isolated",
    "look_up",
    "map_varying",
    "memory_for",
    "merge_hosts",
    "on_plain_path",
    "over_trials",
    "paths_taken",
    "pipelined",
    "preferring_a_cpu",
    "programs_kept_in",
    "scan",
    "sharded_like_rows",
    "write_back",
]
