"""The memory and the cores that this process may use.

Slurm, Docker and systemd set limits through Linux's control groups, of version 1 or 2. Groups are
nested, and the limit of every group above the process binds it too. So does `ulimit`.
"""

import functools
import math
import os
import re
import sys
from pathlib import PurePosixPath

# Paths are strings here: every `ej.run` asks, and pathlib would take half of a short one's time.
_PROCESS = "/proc/self"
# Lines of its files `cgroup` and `mountinfo`, as proc(5) describes them.
_MEMBERSHIP = re.compile(r"^\d+:([^:]*):(.*)$", re.MULTILINE)
_MOUNT = re.compile(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", re.MULTILINE)


def memory() -> float:
    """The bytes of memory that this process may use."""
    limits = [2.0**46]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for version, folder in _groups("memory"):
        limits += _numbers(f"{folder}/memory.{'max' if version == 2 else 'limit_in_bytes'}")
    return min(limits + _room_under_ulimit())


def _room_under_ulimit() -> list[int]:
    """What is left under `ulimit -v` and `ulimit -d`, which also count what is merely mapped."""
    if sys.platform == "win32":
        return []
    import resource

    left = []
    for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = _text(f"{_PROCESS}/statm").split() or ["0"] * 6
            left.append(max(limit - int(pages[field]) * resource.getpagesize(), 1))
    return left


def cores() -> int:
    """The number of cores that this process may use. A quota of 2.5 cores' time counts as 3."""
    has_affinity = hasattr(os, "sched_getaffinity")
    limits = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    for version, folder in _groups("cpu"):
        files = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        match [number for name in files for number in _numbers(f"{folder}/{name}")]:
            case [quota, period]:
                limits.append(math.ceil(quota / period))
    return min(limits)


def cores_for(threads: int | None) -> int:
    """The number of cores that a call may take, under the user's limit on threads if any."""
    return cores() if threads is None else min(cores(), threads)


def _text(path: str) -> str:
    try:
        with open(path, "rb", buffering=0) as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""


def _numbers(path: str) -> list[int]:
    """The limits in a control group's file, without "max" and -1, which stand for none."""
    return [int(word) for word in _text(path).split() if word.isdigit() and int(word)]


def _groups(controller: str) -> list[tuple[int, str]]:
    """The version and the folder of the process's group, and of those above it."""
    return _folders(_PROCESS, _text(f"{_PROCESS}/cgroup"), controller)


@functools.cache  # The table of mounts is slow to read.
def _folders(process: str, memberships: str, controller: str) -> list[tuple[int, str]]:
    group_by_version = {}
    for controllers, group in _MEMBERSHIP.findall(memberships):
        if not controllers or controller in controllers.split(","):
            group_by_version[1 if controllers else 2] = PurePosixPath(group)
    folders: list[tuple[int, str]] = []
    for root, place, kind, options in _MOUNT.findall(_text(f"{process}/mountinfo")):
        version = 2 if kind == "cgroup2" else 1
        if version in group_by_version and (version == 2 or controller in options.split(",")):
            # A container sees only its own part of the tree, which begins at the mount's root.
            inside = group_by_version[version].is_relative_to(root)
            below = group_by_version[version].relative_to(root) if inside else PurePosixPath()
            folders += [(version, str(place / part)) for part in (below, *below.parents)]
    return folders
