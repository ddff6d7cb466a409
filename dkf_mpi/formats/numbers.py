"""Numbers and gaps as people spell them."""

import math
import re
from collections.abc import Iterable

import numpy as np

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "missing"}
    | {"-", "--", "---", "–", "—", ".", "?", "\\n"}
)
_PLAIN = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ,.'’\xa0\u202f\u2009])\d{3}(\1\d{3})*([.,]\d*)?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA_DECIMAL = re.compile(r"[+-]?[\d.'’ \xa0\u202f]*,\d+([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")
_ANGLE = re.compile(r"([+-]?)([\d.,]+)(?:[°º: ]\s*(?:([\d.,]+)\s*(?:['′’: ]\s*(?:([\d.,]+)\s*(?:[\"″”]|'')?)?)?)?)?")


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


def parse_degrees(cell: str, decimal: str, hemispheres: str) -> float | None:
    """As parse_number, but also as in 50°30'15" and 10.5 W. `hemispheres` are two letters, the positive first."""
    if (number := parse_number(cell, decimal)) is not None:
        return number
    text = cell.strip().upper().replace("−", "-")
    bare = text.strip(hemispheres + " ")
    letters = text.replace(bare, "").strip()
    if (angle := _ANGLE.fullmatch(bare)) is None or len(letters) > 1 or (letters and angle[1]):
        return None
    parts = np.array([parse_number(part.replace(",", ".")) for part in angle.groups("0")[1:]], float)
    if np.isnan(parts).any() or parts[1:].max() >= 60:
        return None
    return (-1 if angle[1] == "-" or letters == hemispheres[1] else 1) * float(parts @ [1, 1 / 60, 1 / 3600])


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
