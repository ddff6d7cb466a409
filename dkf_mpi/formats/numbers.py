"""Numbers and gaps as people spell them."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "missing"}
    | {"-", "--", "---", "–", "—", ".", "?", "\\n"}
)
_PLAIN = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ,.'’\xa0\u202f\u2009])\d{3}(\1\d{3})*([.,]\d*)?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA_DECIMAL = re.compile(r"[+-]?[\d.'’ \xa0\u202f]*,\d+([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """NaN for a gap, and None for anything that is not a finite number."""
    text = cell.strip()
    if text.lower() in MISSING:
        return math.nan
    text = text.translate(_PLAIN)
    grouped = _GROUPED.fullmatch(text)
    if grouped and grouped[1] != decimal:
        text = text.replace(grouped[1], "")
    if decimal == ",":
        text = text.replace(".", "!").replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def is_number(cell: str) -> bool:
    """With either decimal mark. A gap is not a number."""
    values = parse_number(cell, "."), parse_number(cell, ",")
    return any(value is not None and not math.isnan(value) for value in values)


def decimal_mark(cells: Iterable[str]) -> tuple[str, str | None]:
    """The mark that the cells show, and a cell such as 1,234 if nothing settles what it means."""
    doubtful = None
    for cell in cells:
        text = cell.strip().translate(_PLAIN)
        if _EITHER.fullmatch(text):
            doubtful = doubtful or (cell if "," in text else None)
        elif _COMMA_DECIMAL.fullmatch(text):
            return ",", None
        elif "." in text and parse_number(text) is not None and text != ".":
            return ".", None
    return ".", doubtful
