"""The memory and the cores that this process may use.

Slurm, Docker and systemd set limits through Linux's control groups, of version 1 or 2. Groups are
nested, and the limit of every group above the process binds it too.
"""

import functools
import math
import os
import re
from pathlib import PurePosixPath

# Paths are strings here: every `ej.run` asks, and pathlib would take half of a short one's time.
_PROCESS = "/proc/self"
# Lines of its files `cgroup` and `mountinfo`, as proc(5) describes them.
_MEMBERSHIP = re.compile(r"^\d+:([^:]*):(.*)$", re.MULTILINE)
_MOUNT = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", re.MULTILINE)


def memory() -> float:
    """In bytes."""
    limits = [2.0**46]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for version, folder in _groups("memory"):
        limits += _numbers(f"{folder}/memory.{'max' if version == 2 else 'limit_in_bytes'}")
    return min(limits)


def cores() -> int:
    """A quota of 2.5 cores' time counts as 3."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for version, folder in _groups("cpu"):
        files = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        match [number for name in files for number in _numbers(f"{folder}/{name}")]:
            case [quota, period]:
                limits.append(math.ceil(quota / period))
    return min(limits)


def cores_for(threads: int | None) -> int:
    """Those that a call may take, under the user's limit if there is one."""
    return cores() if threads is None else min(cores(), threads)


def _text(path: str) -> str:
    try:
        with open(path, "rb", buffering=0) as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""


def _numbers(path: str) -> list[int]:
    """Without "max" and -1, which stand for no limit."""
    return [int(word) for word in _text(path).split() if word.isdigit() and int(word)]


def _groups(controller: str) -> list[tuple[int, str]]:
    """The version and the folder of the process's group, and of those above it."""
    return _folders(_PROCESS, _text(f"{_PROCESS}/cgroup"), controller)


@functools.cache  # The table of mounts is slow to read.
def _folders(process: str, memberships: str, controller: str) -> list[tuple[int, str]]:
    own = {}
    for controllers, group in _MEMBERSHIP.findall(memberships):
        if not controllers or controller in controllers.split(","):
            own[1 if controllers else 2] = PurePosixPath(group)
    folders: list[tuple[int, str]] = []
    for root, place, kind, options in _MOUNT.findall(_text(f"{process}/mountinfo")):
        version = 2 if kind == "cgroup2" else 1
        if version in own and (version == 2 or controller in options.split(",")):
            # A container sees only its own part of the tree, which begins at the mount's root.
            inside = own[version].is_relative_to(root)
            below = own[version].relative_to(root) if inside else PurePosixPath()
            folders += [(version, str(place / part)) for part in (below, *below.parents)]
    return folders
