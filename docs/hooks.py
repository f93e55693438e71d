"""A hook for MkDocs, which adds the docstring of each name that the reference lists."""

import re
from typing import Any

_LISTED = re.compile(r"^\| `ej\.([\w.]+)` \|", re.MULTILINE)
# Their other members are the library's own.
_MEMBERS = {"Gaussian": "[of, logit_moments, absorb, sample]", "bandits.Policy": "[choose, update]"}


def on_page_markdown(markdown: str, *, page: Any, **_: object) -> str:
    if page.file.src_uri != "reference.md":
        return markdown

    def in_full(name: str) -> str:
        options = f"members: {_MEMBERS[name]}" if name in _MEMBERS else 'filters: ["!^_"]'
        return f"::: ekf_jax.{name}\n    options:\n      heading_level: 3\n      {options}\n"

    linked = _LISTED.sub(r"| [`ej.\1`](#ekf_jax.\1) |", markdown)
    return "\n".join([linked, "## In full\n", *map(in_full, _LISTED.findall(markdown))])
