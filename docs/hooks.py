"""What MkDocs adds to the site: the README's table of contents, and the reference's docstrings."""

import re
from pathlib import Path
from typing import Any

_LISTED = re.compile(r"^\| `ej\.([\w.]+)` \|", re.MULTILINE)
# Their other members are the library's own.
_MEMBERS = {"Gaussian": "[of, logit_moments, absorb, sample]", "bandits.Policy": "[choose, update]"}


def on_page_markdown(markdown: str, *, page: Any, **_: object) -> str:
    change = {"index.md": _with_contents, "reference.md": _with_docstrings}.get(page.file.src_uri)
    return markdown if change is None else change(markdown)


def _with_contents(markdown: str) -> str:
    readme = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
    table = "".join(re.findall(r"^\|.*\n", readme.partition("## The manual")[2], re.MULTILINE))
    link = "[The table of contents](../README.md#the-manual)"
    return markdown.replace(link, table.replace("(docs/", "("))


def _with_docstrings(markdown: str) -> str:
    def in_full(name: str) -> str:
        options = f"members: {_MEMBERS[name]}" if name in _MEMBERS else 'filters: ["!^_"]'
        return f"::: ekf_jax.{name}\n    options:\n      heading_level: 3\n      {options}\n"

    linked = _LISTED.sub(r"| [`ej.\1`](#ekf_jax.\1) |", markdown)
    return "\n".join([linked, "## In full\n", *map(in_full, _LISTED.findall(markdown))])
