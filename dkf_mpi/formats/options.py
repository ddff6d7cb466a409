"""What a user can say about how tables are written."""

from typing import NamedTuple


class TableOptions(NamedTuple):
    """What is left as None is found from the file itself."""

    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    time_zone: str | None = None
    first_year: int | None = None
