"""LIBSVM's format, in which a line is a label and then pairs such as `3:0.5`.

It is a table of two columns: the labels, and the text of the pairs. `IndexedSchema` turns that text
into features.
"""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ekf_jax.tables import cells
from ekf_jax.tables.chunk import Column, Contents, Notices, TableError
from ekf_jax.tables.decoding import Lines
from ekf_jax.tables.hashing import MOST_BITS, NAMED
from ekf_jax.tables.options import Request
from ekf_jax.tables.schema import MAX_FEATURES, Encoded, Schema, too_many_features
from ekf_jax.tables.source import other_format

LABEL, PAIRS = "column 1", "features"
# With more features than this, the rows are kept sparse unless the user chooses a learner.
WIDE = 256
_MAX_INDEX = 2**MOST_BITS
# The format is told from this many lines.
_FIRST_LINES = 50
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LINE = rf"^\s*(?P<label>{_NUMBER}(?:\s+|$))?(?P<query>qid:\S+(?:\s+|$))?"
_LINE += rf"(?P<pairs>(?:\d{{1,18}}:{_NUMBER}(?:\s+|$))*)$"


def _first_lines(text: str) -> list[str]:
    lines = (line.partition("#")[0].strip() for line in text.split("\n", 4 * _FIRST_LINES)[:-1])
    return [*itertools.islice(filter(None, lines), _FIRST_LINES)]


def is_libsvm(text: str) -> bool:
    """Whether a text begins as this format does. A line that is not valid is reported later."""
    lines = _first_lines(text)
    loose = rf"(?:{_NUMBER}(?:,\d+)*(?:\s+|$))?(?:qid:\S+\s*)?(?:\d+:[^\s:,;|]+(?:\s+|$))*"
    are_lines = [re.fullmatch(loose, line) is not None for line in lines]
    has_pairs = any(re.search(r"\s\d+:", line) for line in lines)
    return has_pairs and are_lines[0] and 2 * sum(are_lines) > len(lines)


def refuse_vowpal_wabbit(text: str, request: Request) -> None:
    """Raise if a text is in Vowpal Wabbit's format, and cannot be a table with bars."""
    lines = _first_lines(text)
    start = rf"(?:{_NUMBER}(?::\S+)? +)*(?:'\S*|\w+(?=\|[a-zA-Z]\S* \S+:))? ?\|"
    if not lines or not all(re.match(start, line) for line in lines):
        return
    has_values = any(re.search(rf"\|.*[^\d\s:][^\s:]*:{_NUMBER}(\s|$)", line) for line in lines)
    has_namespaces = all(re.search(r" \|[a-zA-Z]\S* \S", line) for line in lines)
    has_words = all(re.match(rf"{_NUMBER} [^|]*\| [^|]*[^\d\s.|-][^|]*$", line) for line in lines)
    if has_namespaces or (request.merged.header is None and (has_values or has_words)):
        raise other_format("in Vowpal Wabbit's format, or else a table that needs --no-header")


def read(first: str, lines: Lines, notice: Notices) -> Contents:
    """Read the labels and the pairs' text, and check each line."""

    def blocks() -> Iterator[tuple[list[Column], np.ndarray]]:
        start = 1
        for text in itertools.chain([first], iter(lambda: lines.read(2**20), "")):
            records = cells.texts(text.replace("\r", "\n").split("\n")[:-1])
            records = pc.replace_substring_regex(records, "#.*", "")
            numbers, start = start + np.arange(len(records)), start + len(records)
            is_row = cells.matches(records, r"\S")
            records, numbers = records.filter(is_row), numbers[is_row]
            parts = pc.extract_regex(records, _LINE)
            if parts.null_count:
                row = int(np.asarray(parts.is_null()).argmax())
                raise TableError(
                    f"line {numbers[row]} is not valid LIBSVM, which is one numeric label and then "
                    f"pairs such as 3:0.5; got {records[row].as_py()[:80]!r}"
                )
            labels, queries, pairs = map(pc.utf8_trim_whitespace, parts.flatten())
            if cells.matches(queries, ".").any():
                notice("The numbers of the queries, after qid:, are left out.")
            yield [labels, pairs], numbers

    return Contents([LABEL, PAIRS], blocks(), is_libsvm=True)


def entries(pairs: Column) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, the index and the value of each pair in a column that `read` has given."""
    lists = pc.ascii_split_whitespace(pairs)
    texts = pc.list_flatten(lists)
    is_pair = pc.not_equal(texts, "")
    halves = pc.list_flatten(pc.split_pattern(texts.filter(is_pair), ":"))
    indices, values = halves.cast(pa.float64()).to_numpy().reshape(-1, 2).T
    if len(indices) and indices.max() >= _MAX_INDEX:
        raise TableError(f"the index {indices.max():.0f} is beyond the limit of {_MAX_INDEX - 1:,}")
    if not np.isfinite(values).all():
        raise TableError(f"a value of the feature {indices[np.isinf(values)][0]:.0f} is infinite")
    return pc.list_parent_indices(lists).filter(is_pair).to_numpy(), indices.astype(int), values


@dataclasses.dataclass
class IndexedSchema(Schema):
    """The schema of a LIBSVM file, whose features are known by their indices.

    Dense features are 1, and then the indices that `indicators` lists. Sparse features are the
    indices themselves, and `indicators` lists only the commonest.

    Attributes:
        end: One more than the largest index so far, if the features are sparse.
    """

    end: int | None = None

    @property
    def is_sparse(self) -> bool:
        return self.end is not None

    @property
    def width(self) -> int:
        return super().width if self.end is None else self.end

    @property
    def named_slots(self) -> list[int]:
        """The index of each of the `features` after the intercept."""
        return [int(index) for _, index in self.indicators]

    @property
    def features(self) -> list[str]:
        return ["(intercept)", *(f"feature {index}" for index in self.named_slots)]

    def add_column(self, name: str, kind: str, values: np.ndarray, *, is_late: bool) -> None:
        self.kinds[name] = kind

    def settle(self, indices: np.ndarray, *, is_sparse: bool | None) -> None:
        """Start afresh from the indices that a survey has found. None leaves the choice to it."""
        self._list({})
        self.end = 1 if (len(indices) > WIDE if is_sparse is None else is_sparse) else None
        self._grow_to(indices)

    def pool(
        self, spellings: Mapping[str, Counter[str]], gaps: int, conventions: cells.Conventions
    ) -> int:
        return self.width

    def _list(self, counts: Mapping[int, int]) -> None:
        self.spellings, self.counts = [*map(str, counts)], [*counts.values()]
        self.indicators = [[PAIRS, index] for index in self.spellings]

    def _grow_to(self, indices: np.ndarray) -> None:
        if self.end is not None:
            self.end = max(self.end, int(indices.max(initial=0)) + 1)
            return
        counts = dict(zip(self.named_slots, self.counts, strict=True))
        counts |= {index: 0 for index in np.unique(indices).tolist() if index not in counts}
        if len(counts) >= MAX_FEATURES:
            raise too_many_features(len(counts) + 1)
        self._list(counts)

    def _count(self, indices: np.ndarray) -> None:
        counts = Counter(dict(zip(self.named_slots, self.counts, strict=True)))
        found, more = np.unique(indices, return_counts=True)
        for k in np.argsort(-more, kind="stable")[:NAMED]:
            counts[int(found[k])] += int(more[k])
        self._list(dict(counts.most_common(NAMED)) if self.is_sparse else counts)

    def encode(
        self,
        length: int,
        column: Callable[[str], Column],
        values: Callable[[str], np.ndarray],
        conventions: cells.Conventions,
        learnt: np.ndarray | None,
    ) -> Encoded:
        """Encode some rows. Repeated indices add up, and those without a feature are left out."""
        import scipy.sparse

        rows, indices, numbers = entries(column(PAIRS))
        if learnt is not None:
            self._grow_to(indices[learnt[rows]])
            self._count(indices[learnt[rows]])
        if self.is_sparse:
            places, is_known = indices, indices < self.width
        else:
            known = np.array([*self.named_slots, _MAX_INDEX])
            order = known.argsort()
            places = order[np.searchsorted(known, indices, sorter=order)]
            places, is_known = 1 + places, known[places] == indices
        listed = numbers[is_known], (rows[is_known], places[is_known])
        X: Any = scipy.sparse.csr_array(listed, (length, self.width))
        if not self.is_sparse:
            X = X.toarray()
            X[:, 0] = 1
        return Encoded(X, +Counter({PAIRS: int((~is_known).sum())}))
