"""Any text as LaTeX source that prints it, and does nothing else."""

import re
import unicodedata


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return "\\" + (name.title() if letter.isupper() else name)


# What pdfLaTeX lacks, or prints as another sign in its default encoding.
_AS_FORMULAS = {letter: _greek(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"}
_AS_FORMULAS |= {sign: f"{{}}_{digit}" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_AS_FORMULAS |= {sign: f"{{}}^{digit}" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_AS_FORMULAS |= {"≤": r"\le", "≥": r"\ge", "≈": r"\approx", "∞": r"\infty", "√": r"\surd"}
_AS_FORMULAS |= {"<": "<", ">": ">", "|": "|", "−": "-", "‖": r"\|", "†": r"\dagger"}
_REPLACEMENTS = {sign: f"\\ensuremath{{{formula}}}" for sign, formula in _AS_FORMULAS.items()}
_REPLACEMENTS |= {sign: f"\\{sign}" for sign in "#$%&_{}"}
# After the end of a table's row, LaTeX would take these for its options.
_REPLACEMENTS |= {sign: f"{{{sign}}}" for sign in "[]*"}
_REPLACEMENTS |= {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
_REPLACEMENTS |= {"`": r"\textasciigrave{}", '"': r"\texttt{\char34}"}


def on_one_line(text: str) -> str:
    """The text with a space for each line break, or other character that cannot be printed."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def escaped(text: str) -> str:
    source = "".join(_REPLACEMENTS.get(sign, sign) for sign in on_one_line(text))
    return re.sub(r"([-'])(?=\1)", r"\1{}", source)  # A pair would become one sign.
