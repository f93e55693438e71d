"""A folder of files that can be made again: bounded, checked, and never the cause of an error."""

import contextlib
import dataclasses
import os
import re
import stat
import zlib
from collections.abc import Collection
from pathlib import Path

from ekf_jax.storage import atomic

# The format's version, the label, the checksum and the file's own name. Others are not touched.
_ENTRY = re.compile(r"v1-(?P<label>[0-9a-f]+)-(?P<checksum>[0-9a-f]{8})-(?P<name>.+)")


def _checksum(name: str, data: bytes) -> str:
    return f"{zlib.crc32(data, zlib.crc32(os.fsencode(name))):08x}"


@dataclasses.dataclass(frozen=True)
class FileCache:
    """A cache of files in a folder.

    Several processes may use it at once, since each works on copies.

    Attributes:
        label: In hexadecimal. Only files that were put there under this label are taken.
        capacity: In bytes, for all labels together. The oldest files go first.
    """

    folder: Path
    label: str
    capacity: int

    def is_private(self) -> bool:
        """Whether the folder is there, or could be made, and only its user can write to it."""
        try:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            status = self.folder.stat()
        except OSError:
            return False
        if not hasattr(os, "getuid"):
            return True
        return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)

    def _entries(self) -> list[tuple[Path, re.Match[str]]]:
        try:
            paths = list(self.folder.iterdir())
        except OSError:
            return []
        return [(path, match) for path in paths if (match := _ENTRY.fullmatch(path.name))]

    def copy_to(self, workplace: Path) -> set[str]:
        """Copy the sound files, remove the damaged ones, and give the names of the copies."""
        names = set()
        for path, entry in self._entries():
            if entry["label"] != self.label or not path.is_file():
                continue
            with contextlib.suppress(OSError):
                if _checksum(entry["name"], data := path.read_bytes()) != entry["checksum"]:
                    path.unlink()
                    continue
                (workplace / "partial").write_bytes(data)
                (workplace / "partial").replace(workplace / entry["name"])
                names.add(entry["name"])
        return names

    def add_from(self, workplace: Path, known: Collection[str]) -> None:
        """Keep the workplace's new files, and then make room."""
        with contextlib.suppress(OSError):
            for new in (path for path in workplace.iterdir() if path.name not in known):
                data = new.read_bytes()
                name = f"v1-{self.label}-{_checksum(new.name, data)}-{new.name}"
                with atomic.replacing(self.folder / name) as temporary:
                    temporary.write_bytes(data)
        with contextlib.suppress(OSError):
            found = {path: path.stat() for path, _ in self._entries() if path.is_file()}
            total = 0
            for path in sorted(found, key=lambda path: -found[path].st_mtime):
                if (total := total + found[path].st_size) > self.capacity:
                    path.unlink(missing_ok=True)
