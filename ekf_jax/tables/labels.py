"""The target's classes."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ekf_jax.tables import cells
from ekf_jax.tables.chunk import TableError, listed

MAX_CLASSES = 100
# Below this share of the rows, a class spelt None or - is taken for a missing label.
_RARE = 0.05


def _is_a_gap(text: str, counts: Mapping[str, int]) -> bool:
    """Whether None, or a dash, marks a missing label here. Beside Mild and Severe it is a class."""
    others = [other for other in counts if not cells.is_missing_number(other)]
    levels = set(map(cells.level, others))
    if len(levels) < 2:
        return False
    is_closed_set = cells.are_truths(levels) or all(map(cells.is_number, others))
    is_pythons = text == "None" and not any(other.istitle() for other in others)
    is_rare = counts[text] < _RARE * sum(counts.values()) and (text == "None" or not text.isalpha())
    return is_closed_set or is_pythons or is_rare


def _sorted(spelt: Mapping[str, str], may_be_truths: bool) -> list[str]:
    """Put the classes in order, with the positive one of two last.

    A lone yes, no, 0, 1 or -1 implies its opposite.
    """
    keys = set(spelt)
    if keys and ((may_be_truths and cells.are_truths(keys)) or keys <= {"-1", "1"}):
        truth = {cells.TRUTH.get(key, 0.0): text for key, text in spelt.items()}
        no, yes = ("0", "1") if keys <= {"-1", "0", "1"} else ("no", "yes")
        return [truth.get(0.0, no), truth.get(1.0, yes)]
    if all(re.fullmatch(r"-?\d+(\.\d+)?", key) for key in keys):
        return [spelt[key] for key in sorted(keys, key=lambda key: (float(key), key))]
    return [spelt[key] for key in sorted(keys, key=lambda key: (key == "+", key))]


@dataclasses.dataclass
class Labels:
    """The target's column and its classes. Of two classes, the second is the positive one.

    Attributes:
        exact: Whether spellings that differ only in case are different classes.
    """

    column: str
    classes: list[str]
    exact: bool = False

    @classmethod
    def infer(
        cls,
        column: str,
        counts: Mapping[str, int],
        named: Sequence[str],
        positive: str | None,
        conventions: cells.Conventions,
    ) -> "Labels":
        """Find the classes from the count of each spelling, unless they are `named`.

        It may find only one.
        """
        present = {
            text: count for text, count in counts.items() if not conventions.is_missing(text)
        }
        if conventions.missing is None:
            gaps = [t for t in present if cells.is_missing_number(t) and _is_a_gap(t, present)]
            present = {text: count for text, count in present.items() if text not in gaps}
        texts = list(named or present)
        exact = conventions.is_exact(column) or len(set(map(cells.level, named))) < len(set(named))
        spelt = {
            cells.level(t, exact=exact): t for t in reversed([*texts, *filter(None, [positive])])
        }
        # Classes that the user names are never merged, and neither are exact ones.
        classes = _sorted(spelt, len(spelt) <= 2 or not (named or exact))
        if len(classes) > MAX_CLASSES:
            raise TableError(
                f"the target {column!r} has {len(classes):,} values or more; the limit is "
                f"{MAX_CLASSES} classes"
            )
        labels = cls(column, classes, exact)
        if positive is None:
            return labels
        if len(classes) > 2:
            is_class = cells.level(positive) in map(cells.level, texts)
            problem = "needs two classes" if is_class else f"{positive!r} is not a class"
            raise TableError(f"--positive {problem}: {column!r} has {listed(sorted(texts), 20)}")
        return cls(column, classes[::-1], exact) if labels.code(positive) == 0 else labels

    def code(self, text: str, conventions: cells.Conventions | None = None) -> float:
        """The class's number. NaN if the label is missing, and infinity if it is no class."""
        key, *keys = (cells.level(spelling, exact=self.exact) for spelling in (text, *self.classes))
        if key in keys:
            return keys.index(key)
        conventions = conventions or cells.Conventions()
        if conventions.is_missing(text) or (
            conventions.missing is None and cells.is_missing_number(text)
        ):
            return np.nan
        truths = [cells.TRUTH.get(known) for known in keys]
        if truths in ([0, 1], [1, 0]) and key in cells.TRUTH and not self.exact:
            return truths.index(cells.TRUTH[key])
        return np.inf
