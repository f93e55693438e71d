"""Bytes: a path or a pipe, its compression, and the format that its first bytes show."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa

from ekf_jax.tables.chunk import TableError, listed

Stream = Any  # Of bytes, and buffered.

# Enough of a file's start to tell its format and its encoding by.
_HEAD = 2**16
_DECOMPRESSORS: dict[bytes, Callable[[Stream], Stream]] = {
    rb"\x1f\x8b": lambda stream: gzip.GzipFile(fileobj=stream),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.BZ2File,
    rb"\xfd7zXZ": lzma.LZMAFile,
    rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
# Archives within archives are opened to this depth.
_LAYERS = 4
_FORMATS = {
    rb"PAR1(?![,;\t|_])": "parquet",
    rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff": "feather",
    rb"PK\x03\x04|PK\x05\x06": "zip",
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (xls), or an Office file with a password",
    rb"%PDF": "a PDF document",
    rb"SQLite format 3": "an SQLite database",
    rb".{8}DUCK.\0": "a DuckDB database",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"\x93NUMPY": "a NumPy array (npy)",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"RD[AXB][23]\n|X\n\0\0\0": "an R data file (rds or RData)",
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": "a Stata file (dta)",
    rb"\$FL[23]": "an SPSS file (sav)",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"ORC[\x00-\x08\x0b\x0c\x0e-\x1f]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"GIF8[79]a": "a GIF image",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"\x04\x22\x4d\x18": "compressed by LZ4",
    rb".{257}ustar(\0|  \0)": "a tar archive",
    rb"\x7fELF": "a program",
    rb"\{\\rtf": "an RTF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)\b": "an HTML page",
    rb"(\xef\xbb\xbf)?\s*<\?xml": "an XML document",
    rb"(?i)(?>\s*%[^\n]*\n)*+\s*@relation\s": "an ARFF file",
    rb"version https://git-lfs": "a pointer of Git LFS to a file that was not fetched",
}
# By a member that only they have.
_OTHER_ZIPS = {
    "content.xml": "an OpenDocument file (ods or odt)",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "Index/Document.iwa": "a Numbers or Pages document",
}


def other_format(name: str) -> TableError:
    return TableError(
        f"this file is {name}, which cannot be read: save the table as CSV, xlsx, JSON Lines, "
        "Parquet, Feather or LIBSVM"
    )


def _matching(head: bytes, patterns: dict[bytes, Any]) -> Any:
    return next((v for pattern, v in patterns.items() if re.match(pattern, head, re.DOTALL)), None)


class _Rejoined(io.RawIOBase):
    """A stream whose head has been read, whole again. `peek` may give a pipe's first byte only."""

    def __init__(self, head: bytes, rest: Stream) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _rejoined(head: bytes, rest: Stream) -> Stream:
    """A stream of `head` and then `rest`.

    Closing it leaves `rest` open: readers close what they wrap, and a file is read twice.
    """
    return io.BufferedReader(_Rejoined(head, rest))


class ByteSource:
    """A file, a folder, or "-" for standard input. Leaving its block closes what it has opened.

    Its temporary files have no name, so that not even a kill leaves one behind.
    """

    def __init__(self, path: str) -> None:
        self.path, self._opened = Path(path), contextlib.ExitStack()
        self.is_folder = path != "-" and self.path.is_dir()
        self._file: Stream = sys.stdin.buffer if path == "-" else None
        if path != "-" and not self.is_folder:
            self._file = self._opened.enter_context(self.path.open("rb"))
        self.can_be_read_again = self.is_folder or (path != "-" and self.path.is_file())

    def __enter__(self) -> "ByteSource":
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def _copy(self, stream: Stream) -> Stream:
        copy = self._opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(stream, copy)
        copy.seek(0)
        return copy

    def keep(self) -> None:
        """Copy a pipe to the disk, so that it can be read again."""
        if not self.can_be_read_again:
            self._file, self.can_be_read_again = self._copy(self._file), True

    @property
    def share_read(self) -> float | None:
        if self.is_folder or not self.can_be_read_again:
            return None
        position, size = self._file.tell(), self._file.seek(0, io.SEEK_END)
        self._file.seek(position)
        return position / max(size, 1)

    def open(self) -> tuple[str, bytes, Stream]:
        """The format, the first bytes, and all the bytes. Only "text" may be unable to seek."""
        stream = self._file
        if self.can_be_read_again:
            stream.seek(0)
        for _ in range(_LAYERS):
            head = stream.read(_HEAD)
            if is_plain_file := stream is self._file and self.can_be_read_again:
                stream.seek(0)
            else:
                stream = _rejoined(head, stream)
            if (decompressor := _matching(head, _DECOMPRESSORS)) is not None:
                stream = decompressor(_rejoined(b"", stream))
                continue
            if (name := _matching(head, _OTHER_FORMATS)) is not None:
                raise other_format(name)
            if (kind := _matching(head, _FORMATS)) is None:
                return "text", head, _rejoined(b"", stream)
            stream = stream if is_plain_file else self._copy(stream)
            if kind != "zip":
                return kind, head, stream
            if "xl/workbook.xml" in (archive := zipfile.ZipFile(stream)).namelist():
                return "xlsx", head, stream
            stream = _only_member(archive)
        raise other_format("an archive of archives")


def _only_member(archive: zipfile.ZipFile) -> Stream:
    names = [
        name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)
    ]
    if known := _OTHER_ZIPS.keys() & set(names):
        raise other_format(_OTHER_ZIPS[min(known)])
    if names and all(name.endswith(".npy") for name in names):
        raise other_format("NumPy's arrays (npz), or a saved model")
    if len(names) != 1:
        raise TableError(
            f"this is a zip archive of {len(names)} files: unpack one ({listed(names)})"
        )
    try:
        return archive.open(names[0])
    except RuntimeError as error:  # It has a password, or an unusual compression.
        raise TableError(f"this zip archive cannot be opened: {error}") from None
