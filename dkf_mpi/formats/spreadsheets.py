"""Excel and OpenDocument workbooks, as the text of one sheet."""

import csv
import io
import zipfile
from collections.abc import Sequence
from pathlib import Path

from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import require_unpacked
from dkf_mpi.formats.names import choose_name

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path, start: bytes) -> bool:
    if not start.startswith(b"PK\x03\x04"):
        return start.startswith(_OLD_EXCEL)
    with zipfile.ZipFile(path) as archive:
        if not any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist()):
            return False
        require_unpacked(str(path), sum(entry.file_size for entry in archive.infolist()))
    return True


def sheet_as_text(path: Path, wanted: Sequence[str]) -> str:
    """Separated by tabs, with a line for each row, so that messages can give the row's number."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as workbook:
            sheets = {name: workbook.get_sheet_by_name(name) for name in workbook.sheet_names}
            name = choose_name(path, (name for name, sheet in sheets.items() if sheet.start), wanted)
            rows = sheets[name].to_python()
            (above, _) = sheets[name].start or (0, 0)
    except CalamineError as error:
        raise InputError(f"{path}: the workbook cannot be read ({error}). Save it again, or as CSV.") from None
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return "\n" * above + text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" * (text[-4:-3] == "." and "e" not in text)  # 1.234 could pass for 1234 beside a text 0,5
    return " ".join(str(value).split())
