"""Formats that mark their own cells: Parquet, Feather, JSON Lines, and Excel's xlsx."""

import datetime
import itertools
import json
import urllib.parse
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ekf_jax.tables import dialect
from ekf_jax.tables.chunk import Column, Contents, Notices, TableError, counted, listed, tidy
from ekf_jax.tables.decoding import Lines
from ekf_jax.tables.options import Request
from ekf_jax.tables.source import Stream, other_format

# A block has about this many cells.
_CELLS = 2**18
# The keys of JSON Lines are those in about this many characters.
_KEYS_FROM = 2**22
_NESTED = "lists or records"
JSON_DOCUMENT = "one JSON document, and not an object on each line"


def _rows_in_a_block(width: int) -> int:
    return max(_CELLS // max(width, 1), 256)


def _plain(column: Column) -> tuple[Column, str | None]:
    """Convert a column to numbers or text, and say what it holds if that is neither."""
    if pa.types.is_dictionary(column.type):
        levels, holds = _plain(column.dictionary)  # Arrow cannot take from every kind of text.
        return levels.take(column.indices), holds
    kind = column.type
    if pa.types.is_integer(kind):
        return column, None
    has_long_numerals = pa.types.is_decimal(kind) and kind.scale == 0 and kind.precision > 15
    if pa.types.is_floating(kind) or (pa.types.is_decimal(kind) and not has_long_numerals):
        is_narrow = pa.types.is_float32(kind)  # It keeps its short spelling, as a level.
        return column if is_narrow else column.cast(pa.float64(), safe=False), None
    if pa.types.is_duration(kind):
        per_second = np.timedelta64(1, "s") / np.timedelta64(1, kind.unit)
        return pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), per_second), None
    try:
        return pc.utf8_trim_whitespace(column.cast(pa.string())), None
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        texts = pa.array([None if v is None else repr(v) for v in column.to_pylist()], pa.string())
        return texts, _NESTED if pa.types.is_nested(kind) else "binary data"


def from_arrow(schema: Any, batches: Iterable[Any], rows: int | None = None) -> Contents:
    def blocks() -> Iterator[tuple[list[Column], None]]:
        length = _rows_in_a_block(len(schema))
        for batch in batches:
            for start in range(0, len(batch), length):
                found = [*map(_plain, batch.slice(start, length).columns)]
                contents.unreadable |= {i: what for i, (_, what) in enumerate(found) if what}
                yield [column for column, _ in found], None

    declared = frozenset(i for i, kind in enumerate(schema.types) if pa.types.is_dictionary(kind))
    contents = Contents([*map(tidy, schema.names)], blocks(), row_count=rows, declared=declared)
    return contents


def _parquet_file(source: Stream | Path) -> Any:
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(source, buffer_size=2**20, pre_buffer=False)


def _batches_of(file: Any) -> Iterator[Any]:
    return file.iter_batches(_rows_in_a_block(len(file.schema_arrow)), use_threads=False)


def parquet(stream: Stream) -> Contents:
    file = _parquet_file(stream)
    return from_arrow(file.schema_arrow, _batches_of(file), file.metadata.num_rows)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() == ".parquet" or file.read(4) == b"PAR1"


def parquet_folder(folder: Path, notice: Notices) -> Contents:
    """Read a folder of Parquet parts, in the order of their names.

    A folder named `key=value` gives them a column.
    """
    places = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    files = sorted(
        place for place in places if not any(p.startswith(("_", ".")) for p in place.parts)
    )
    if not (parts := [file for file in files if _is_parquet(folder / file)]):
        raise TableError(f"{folder} is a folder without Parquet files: name one file in it")
    if others := sorted(map(str, set(files) - set(parts))):
        notice(f"Left out as not Parquet: {counted(len(others), 'file')}, {listed(others)}.")
    schemas, rows, categories = [], 0, set()
    for part in parts:
        with _parquet_file(folder / part) as file:
            schemas.append(_schema_of_part(file.schema_arrow, _partition(part)))
            categories |= {f.name for f in file.schema_arrow if pa.types.is_dictionary(f.type)}
            rows += file.metadata.num_rows
    try:
        schema = pa.unify_schemas(schemas, promote_options="permissive")
    except pa.ArrowException as error:
        raise TableError(f"the parts in {folder} are not of one table: {error}") from None

    def batches() -> Iterator[Any]:
        for part in parts:
            with _parquet_file(folder / part) as file:
                for batch in _batches_of(file):
                    yield _completed(batch, schema, _partition(part))

    contents = from_arrow(schema, batches(), rows)
    contents.declared = frozenset(map(schema.names.index, categories))
    return contents


def _partition(part: Path) -> dict[str, str | None]:
    pairs = (
        map(urllib.parse.unquote, level.split("=", 1)) for level in part.parts[:-1] if "=" in level
    )
    return {key: None if text == "__HIVE_DEFAULT_PARTITION__" else text for key, text in pairs}


def _schema_of_part(schema: Any, partition: dict[str, str | None]) -> Any:
    """The schema of one part, without dictionaries: other parts may hold the column plainly."""
    types = {
        f.name: f.type.value_type if pa.types.is_dictionary(f.type) else f.type for f in schema
    }
    return pa.schema(types | {key: pa.string() for key in partition if key not in types})


def _completed(batch: Any, schema: Any, partition: dict[str, str | None]) -> Any:
    """A part's batch with all the table's columns. One that the part lacks is missing."""
    columns = {name: pa.repeat(partition.get(name), len(batch)) for name in schema.names}
    columns |= dict(zip(batch.schema.names, batch.columns, strict=True))
    return pa.record_batch(
        [columns[f.name].cast(f.type, safe=False) for f in schema], schema=schema
    )


def feather(head: bytes, stream: Stream) -> Contents:
    """Read Arrow's own format, as a file or as a stream."""
    import pyarrow.feather

    if head.startswith(b"FEA1"):
        table = pyarrow.feather.read_table(stream)
        return from_arrow(table.schema, table.to_batches(), len(table))
    if not head.startswith(b"ARROW1"):
        reader = pa.ipc.open_stream(stream)
        return from_arrow(reader.schema, reader)
    file = pa.ipc.open_file(stream)
    return from_arrow(file.schema, map(file.get_batch, range(file.num_record_batches)))


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    return "" if value is None else str(value).strip()


def _text_columns(rows: Sequence[Sequence[object]]) -> list[Column]:
    return [pa.array(map(_text, column), pa.string()) for column in zip(*rows, strict=True)]


def _flattened(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        name = prefix + key
        flat |= _flattened(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def json_lines(first: str, lines: Lines, notice: Notices) -> Contents:
    """Read JSON Lines, with an object on each line.

    Arrow's reader refuses a key whose values change their type.
    """
    decode, numbers = json.JSONDecoder(parse_float=str, parse_int=str).decode, itertools.count(1)

    def records(text: str) -> dict[int, dict[str, Any]]:
        found = {}
        for line, number in zip(text.replace("\r", "\n").split("\n")[:-1], numbers, strict=False):
            try:
                if line.strip():
                    found[number] = _flattened(decode(line))
            except (ValueError, AttributeError, RecursionError) as error:
                if number == 1 and not line.rstrip().endswith("}"):
                    raise other_format(JSON_DOCUMENT) from None
                raise TableError(f"line {number} is not a JSON object: {error}") from None
        return found

    top = records(first + lines.read(_KEYS_FROM))
    names = dict.fromkeys(itertools.chain(*top.values()))
    lists = {
        key for record in top.values() for key, value in record.items() if isinstance(value, list)
    }
    if len(top) == 1 and lists:
        raise other_format(JSON_DOCUMENT)

    def blocks() -> Iterator[tuple[list[Column], np.ndarray]]:
        texts = iter(lambda: lines.read(2**20), "")
        for block in filter(None, itertools.chain([top], map(records, texts))):
            for key in {key for record in block.values() for key in record} - names.keys():
                notice(f"The key {key!r} first appears late in the file, and is left out.")
            rows = [[record.get(name) for name in names] for record in block.values()]
            yield _text_columns(rows), np.array(list(block))

    unreadable = {index: _NESTED for index, name in enumerate(names) if name in lists}
    return Contents([*map(tidy, names)], blocks(), unreadable=unreadable)


def workbook(stream: Stream, wanted: Sequence[str], request: Request, notice: Notices) -> Contents:
    """Read the sheet that is named, or else the first that has the wanted columns."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # Of styles and extensions, which are not read.
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        except (KeyError, TypeError, ValueError) as error:
            raise TableError(f"the workbook is damaged: {error}") from None
    sheets, given = {sheet.title: sheet for sheet in book.worksheets}, request.reading.sheet
    if given is not None and given not in sheets:
        raise TableError(f"there is no sheet {given!r}; the sheets are {listed(list(sheets))}")

    def rows_of(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # Some programs state them wrongly.
        return ([*map(_text, row)] for row in sheet.iter_rows(values_only=True))

    layouts: dict[str, dialect.HeaderLayout] = {}
    for title in [name for name in sheets if name == request.merged.sheet] or sheets:
        top = [*itertools.islice(rows_of(sheets[title]), dialect.FIRST_LINES)]
        width = max((i + 1 for row in top for i, cell in enumerate(row) if cell), default=0)
        padded = ([*map(tidy, row), *[""] * width][:width] for row in top)
        if records := [dialect.Record(row, i, i + 1) for i, row in enumerate(padded) if any(row)]:
            layouts[title] = dialect.find_header(records, wanted)
    if not layouts:
        raise TableError("the workbook is empty")
    title = max(layouts, key=lambda title: layouts[title].found)
    if len(layouts) > 1:
        notice(f"Of the sheets {listed(list(layouts))}, {title!r} is read. --sheet picks another.")
    names, skipped = dialect.names_of(
        layouts[title], wanted, request.reading, request.saved, notice
    )

    def blocks() -> Iterator[tuple[list[Column], np.ndarray]]:
        numbered = itertools.islice(enumerate(rows_of(sheets[title]), 1), skipped, None)
        while block := [*itertools.islice(numbered, _rows_in_a_block(4 * len(names)))]:
            if any(any(row[len(names) :]) for _, row in block):
                notice("Some cells lie to the right of the table's columns, and are left out.")
            rows = [(row + [""] * len(names))[: len(names)] for _, row in block]
            yield _text_columns(rows), np.array([line for line, _ in block])

    return Contents(names, blocks(), has_layout=True)
