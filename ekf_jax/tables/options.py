"""What the user says about a file and its columns."""

import dataclasses
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class Reading:
    """How files are read. A model keeps it for later files. None leaves a question open.

    Attributes:
        header: False if there is none, and True if it is there although it looks like data.
        missing: The marks of a missing cell, in place of the usual ones.
        exact: The columns in which every spelling is a level of its own; "*" for all.
        positions: For a file without a header: its number of columns, and the target's index.
    """

    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    missing: Sequence[str] | None = None
    exact: Sequence[str] | None = None
    positions: Sequence[int] | None = None

    def over(self, saved: "Reading") -> "Reading":
        """These options, with their open questions answered as in `saved`."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return dataclasses.replace(saved, **given)


@dataclasses.dataclass(frozen=True)
class Request:
    """All that the user asks of one reading of a table.

    `reading` is an order. What the model has `saved` yields to a file that shows otherwise.

    With `bits`, levels and words are hashed. `is_sparse` says whether a LIBSVM file gives sparse
    features; by default it does if it has many.
    """

    reading: Reading = Reading()
    saved: Reading = Reading()
    target: str = ""
    positive: str | None = None
    classes: Sequence[str] = ()
    weight: str | None = None
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()
    text: Sequence[str] = ()
    time: str | None = None
    bits: int | None = None
    is_sparse: bool | None = None

    @property
    def merged(self) -> Reading:
        return self.reading.over(self.saved)
