"""Features for any number of levels and words: each gets the column that its hash names."""

import dataclasses
import hashlib
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ekf_jax.tables import cells
from ekf_jax.tables.chunk import Column, fold
from ekf_jax.tables.schema import Encoded, Schema

BITS, MOST_BITS = 18, 26
# So many of the commonest levels and words keep their names, for the report.
NAMED = 1000
# How new models split text into words. Saved models keep theirs, which `docs/formats.md` specifies.
SPLITTING = 2
# A letter of a script that puts no spaces between words, with its marks.
UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]\pM*"
_PICTOGRAPHS = r"\x{2300}-\x{23FF}\x{2600}-\x{27BF}\x{2B00}-\x{2BFF}\x{1F000}-\x{1FAFF}"
# A flag is two letters.
EMOJI = rf"[\x{{1F1E6}}-\x{{1F1FF}}]{{2}}|[{_PICTOGRAPHS}]"


def slot(column: str, level: str, bits: int) -> int:
    """The feature that a column's level or word is hashed to.

    Saved models depend on this, which `docs/formats.md` specifies. Never change it.
    """
    digest = hashlib.blake2b(f"{fold(column)}\0{level}".encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") % 2**bits


def _spaced(text: Column) -> Column:
    """Put spaces around each emoji and each letter of a script without spaces.

    Each pair of neighbours among such letters is added as a further word.
    """
    if not cells.matches(text, f"{UNSPACED}|{EMOJI}").any():
        return text
    replace = pc.replace_substring_regex
    runs = replace(text, rf"((?:{UNSPACED})*)(?s:.)?", r"\1 ")
    shifted = replace(runs, rf"{UNSPACED}((?:{UNSPACED})*)", r"\1")
    pairs = (replace(a, rf"({UNSPACED}{UNSPACED})|{UNSPACED}", r"\1 ") for a in (runs, shifted))
    singles = replace(text, rf"({UNSPACED})|({EMOJI})\pM*", r" \1\2 ")
    return pc.binary_join_element_wise(singles, *pairs, " ")


def words(column: Column, splitting: int = SPLITTING) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The different words, in lower case; and for each use of one, its position and its row."""
    plain = pc.utf8_lower(cells.in_nfkc(pc.fill_null(column.cast(pa.string()), "")))
    if splitting == 1:
        lists = pc.split_pattern_regex(plain, r"[^\pL\pM\pN]+")
    else:
        lists = pc.split_pattern_regex(_spaced(plain), rf"[^\pL\pM\pN{_PICTOGRAPHS}]+")
    found, rows = pc.list_flatten(lists), pc.list_parent_indices(lists)
    is_word = pc.not_equal(found, "")
    encoded = found.filter(is_word).dictionary_encode()
    return (
        encoded.dictionary.to_pylist(),
        encoded.indices.to_numpy(),
        rows.filter(is_word).to_numpy(),
    )


@dataclasses.dataclass
class HashedSchema(Schema):
    """A schema that hashes its levels.

    The features are 2^bits slots for indicators, and then the numeric columns, less `fills`.

    A column may also be of the kind "words". `indicators` lists only the commonest, whose `counts`
    begin when they join that list.
    """

    bits: int = BITS
    splitting: int = 1  # Files of release 0.3.0 name none.

    @property
    def is_sparse(self) -> bool:
        return True

    @property
    def width(self) -> int:
        return 2**self.bits + len(self.fills)

    @property
    def named_slots(self) -> list[int]:
        """The place of each of the `features` after the intercept."""
        hashed = (slot(name, level, self.bits) for name, level in self.indicators)
        return [*range(2**self.bits, self.width), *hashed]

    def add_column(self, name: str, kind: str, values: np.ndarray, *, is_late: bool) -> None:
        """Add a column. The learner does not centre a numeric one, so that is done here."""
        self.kinds[name] = kind
        if kind in cells.VALUED:
            self.fills[name] = float(np.median(values)) if len(values) else 0.0

    def pool(
        self, spellings: Mapping[str, Counter[str]], gaps: int, conventions: cells.Conventions
    ) -> int:
        return self.width

    def encode(
        self,
        length: int,
        column: Callable[[str], Column],
        values: Callable[[str], np.ndarray],
        conventions: cells.Conventions,
        learnt: np.ndarray | None,
    ) -> Encoded:
        """Encode some rows as a sparse matrix. A word counts once in a cell."""
        import scipy.sparse

        every_row, named = np.arange(length), Counter[tuple[str, str, str]]()
        numeric, flags = np.zeros((length, len(self.fills))), [(every_row[:0], every_row[:0])]
        places = {name: place for place, name in enumerate(self.fills)}
        for name, kind in self.kinds.items():
            if kind == "words":
                levels, positions, rows = words(column(name), self.splitting)
                spellings = levels
            elif kind == "category":
                (spellings, positions), rows = cells.distinct(column(name)), every_row
                levels = self.levels(name, spellings, conventions)
            else:
                is_missing = np.isnan(centred := values(name) - self.fills[name])
                numeric[:, places[name]] = np.where(is_missing, 0, centred)
                rows, levels, spellings = every_row[is_missing], [""], [""]
                positions = 0 * rows
            slots = np.array([slot(name, level, self.bits) for level in levels], int)
            flags.append((rows, slots[positions]))
            if learnt is not None:
                counts = np.bincount(positions[learnt[rows]], minlength=len(levels))
                for k in np.argsort(-counts, kind="stable")[:NAMED]:
                    named[name, levels[k], spellings[k]] = int(counts[k])
        if learnt is not None:
            self._name_the_commonest(named)
        entries: Any = tuple(map(np.concatenate, zip(*flags, strict=True)))
        is_set = scipy.sparse.csr_array(
            (np.ones(len(entries[0]), bool), entries), (length, 2**self.bits)
        )
        X = scipy.sparse.hstack([is_set, scipy.sparse.csr_array(numeric)], "csr", float)
        return Encoded(X, Counter())

    def _name_the_commonest(self, more: Counter[tuple[str, str, str]]) -> None:
        keys = [(name, level) for name, level in self.indicators]
        counts = Counter(dict(zip(keys, self.counts, strict=True)))
        spellings = dict(zip(keys, self.spellings, strict=True))
        for (name, level, spelling), count in (+more).items():
            counts[name, level] += count
            spellings.setdefault((name, level), spelling)
        common = dict(counts.most_common(NAMED))
        self.indicators, self.counts = [*map(list, common)], [*common.values()]
        self.spellings = [spellings[key] for key in common]
