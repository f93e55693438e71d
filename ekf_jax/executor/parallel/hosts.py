"""Several hosts: each computes its share of the trials, and they meet before and after."""

import contextlib
import itertools
import json
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

# Every host runs the same studies in the same order, so all give a barrier the same number.
_barriers = itertools.count()
_ARRIVED = "arrived: "


def host_of_each(trials: int) -> np.ndarray:
    """The host that computes each trial."""
    return np.arange(trials) * jax.process_count() // trials


def _coordinator() -> Any:
    """JAX's store of keys and values, which all hosts share. It has no public name."""
    from jax._src import distributed

    return distributed.global_state.client


def _announce(report: str) -> str | None:
    """Post this host's report for the next barrier, and return that barrier's name.

    With no other host, it returns None.
    """
    if jax.process_count() == 1 or (store := _coordinator()) is None:
        return None
    name = f"ekf_jax/meeting-{next(_barriers)}/"
    store.key_value_set(f"{name}{jax.process_index()}", report)
    return name


@contextlib.contextmanager
def before_barrier() -> Iterator[None]:
    """Make the other hosts raise at the next barrier, if this block raises."""
    try:
        yield
    except BaseException as error:
        with contextlib.suppress(RuntimeError):  # The coordinator may be gone.
            _announce(f"host {jax.process_index()} stopped with {error!r}")
        raise


def barrier(message: object = None) -> list[Any]:
    """Wait for all hosts, however long that takes, and give their messages in order, as JSON data.

    An exchange of arrays gives up after 30 s, so none may begin before a barrier. If a host dies,
    JAX's heartbeat stops the others.
    """
    if (name := _announce(_ARRIVED + json.dumps([jax.process_index(), message]))) is None:
        return [message]
    pause = 0.0
    while True:  # JAX's barrier has a deadline, and is deaf to Ctrl-C.
        reports = [report for _, report in _coordinator().key_value_dir_get(name)]
        if failures := [report for report in reports if not report.startswith(_ARRIVED)]:
            raise RuntimeError(f"the study cannot be finished: {failures[0]}")
        if len(reports) == jax.process_count():
            messages = dict(json.loads(report.removeprefix(_ARRIVED)) for report in reports)
            return [messages[host] for host in sorted(messages)]
        time.sleep(pause := min(pause + 0.01, 1))


def merge_hosts(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Give every host each trial's row of each array, from the host that computed it."""
    if jax.process_count() == 1:
        return arrays
    from jax.experimental import multihost_utils

    def merge(a: np.ndarray) -> np.ndarray:
        hosts = host_of_each(len(a))
        firsts = np.searchsorted(hosts, np.arange(jax.process_count()))
        # All hosts must send as many rows, and as bytes, so that float64 crosses unchanged where
        # JAX is in 32-bit mode.
        sent = (firsts[jax.process_index()] + np.arange(np.bincount(hosts).max())) % len(a)
        copies = multihost_utils.process_allgather(a[sent].view(np.uint8))
        return np.asarray(copies).view(a.dtype)[hosts, np.arange(len(a)) - firsts[hosts]]

    return {name: merge(a) if a.size else a for name, a in sorted(arrays.items())}
