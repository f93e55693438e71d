"""The command line that all experiments share, and where their tables and figures go."""

import argparse
import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure

from ekf_jax import plots
from ekf_jax.drivers.study import Estimate
from ekf_jax.drivers.study.digits import banded

T = TypeVar("T")
DOCS = Path(__file__).parent.parent / "docs"


def at_the_end(found: Estimate) -> str:
    """The last mean and its band."""
    return str(banded(found.mean[-1], found.high[-1] - found.mean[-1]))


def _cell(value: Any) -> str:
    if isinstance(value, str | int):
        return str(value).replace("|", "\\|")
    return f"{float(value):,.0f}" if 1e3 <= abs(value) < 1e6 else f"{float(value):.3g}"


def _markdown(rows: Sequence[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines = [[*map(_cell, columns)], ["---"] * len(columns)]
    lines += [[_cell(row.get(column, "")) for column in columns] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _merged(table: str, rows: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The rows laid over those of a Markdown table. Their first cells match them up."""
    lines = [line[2:-2].split(" | ") for line in table.strip().splitlines()]
    merged = {line[0]: dict(zip(lines[0], line, strict=True)) for line in lines[2:]}
    for row in rows:
        merged.setdefault(next(iter(row.values())), {}).update(row)
    return list(merged.values())


@dataclasses.dataclass
class Report:
    """An experiment's output. With `publish`, results also replace those in the manual."""

    out: Path
    quick: bool = False
    publish: bool = False

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def table(self, name: str, rows: Sequence[dict[str, Any]], *, merge: bool = False) -> None:
        """Write a table. With `merge`, the manual keeps the cells that these rows leave out."""
        print(text := _markdown(rows), flush=True)
        self.out.mkdir(parents=True, exist_ok=True)
        (self.out / f"{name}.md").write_text(text, encoding="utf-8")
        region = re.compile(rf"<!-- table {name} -->\n(.*?)<!-- end -->", re.DOTALL)
        for page in DOCS.rglob("*.md") if self.publish else ():
            if found := region.search(old := page.read_text(encoding="utf-8")):
                new = _markdown(_merged(found[1], rows)) if merge else text
                page.write_text(f"{old[: found.start(1)]}\n{new}\n{old[found.end(1) :]}", "utf-8")

    def figure(self, name: str, figure: Figure) -> None:
        for folder in [self.out, DOCS / "figures"][: 1 + self.publish]:
            plots.finish(figure, folder / f"{name}.png", dpi=110)


def command(*parts: Callable[[Report], None], doc: str | None) -> None:
    """Run the parts of an experiment, or those that the command line names."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(named)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the output")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="a small run that takes seconds")
    size.add_argument("--publish", action="store_true", help="also update the manual")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(named):
        parser.error(f"there is no part named {min(unknown)}")
    for name in arguments.parts or named:
        named[name](Report(arguments.out, arguments.quick, arguments.publish))
