"""Tables of readings, wide (a column a sensor) or long (a row a reading), as entries with a time and a sensor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dkf_mpi.arrays import Array, Ints, first_true, listing
from dkf_mpi.case.keys.schema import Columns
from dkf_mpi.case.readings.clock import APART, has_short_years, joined
from dkf_mpi.case.readings.layout import Known, Layout, find_layout, named_columns
from dkf_mpi.case.readings.series import Instrument
from dkf_mpi.errors import InputError
from dkf_mpi.formats.bulk import Words, combined, padded_ids, read_columns
from dkf_mpi.formats.headings import is_quantity
from dkf_mpi.formats.names import folded, plain, positions
from dkf_mpi.formats.options import TableOptions
from dkf_mpi.formats.sheets import Sheet
from dkf_mpi.formats.times import Times, parse_times
from dkf_mpi.formats.zones import BadLabel, zone_in_header


@dataclass(frozen=True)
class Entries:
    """Rows of values. In a long table a row has one value, and `sensor` says whose it is."""

    values: Array
    when: Ints  # each row's position in `times`
    times: Times | None
    labels: list[str] | None  # the times as they were written
    names: list[str] | None
    sensor: Ints | None
    place: Callable[[int], str]  # a row, for messages
    #: the headings of the unused columns in which two rows differ
    differences: Callable[[int, int], list[str]] = lambda one, other: []
    station_heading: str | None = None
    instruments: list[Instrument] | None = None  # of each name, if some station has several


@dataclass(frozen=True)
class Rows:
    """The chosen rows, in the columns that are needed."""

    sheet: Sheet
    lines: Ints
    words: dict[int, Words]
    values: Array

    def heading(self, column: int) -> str:
        return (self.sheet.header or [])[column]


def read_entries(
    sheet: Sheet, keys: Columns, options: TableOptions, gaps: Sequence[str], known: Known, warnings: list[str]
) -> Entries:
    layout = find_layout(sheet, keys, known, gaps, warnings)
    station = layout.station
    header = sheet.header or []
    used = [*layout.clock, *([] if layout.zone is None else [layout.zone]), *(station.parts if station else ())]
    kinds = [at for at, name in enumerate(header) if is_quantity(name) and at not in used + layout.values]
    kinds = kinds if station and known else []
    rows = chosen_rows(sheet, keys, [*used, *layout.instruments, *kinds], layout.values, gaps)
    when, labels, times = read_times(rows, layout, keys, options)

    def differences(one: int, other: int) -> list[str]:
        pair = [cells for line, cells in sheet.rows() if line in (rows.lines[one], rows.lines[other])]
        unused = (at for at in range(sheet.width) if at not in used + layout.values)
        return [header[at] for at in unused if pair[0][at].strip() != pair[-1][at].strip()]

    def place(row: int) -> str:
        return f"line {rows.lines[row]}"

    entries = Entries(rows.values, when, times, labels, [header[at] for at in layout.values], None, place, differences)
    if station is None:
        return entries
    sensor, ids = padded_ids([rows.words[at] for at in station.parts], station.widths)
    if "" in ids:
        line = rows.lines[np.argmax(sensor == ids.index(""))]
        raise InputError(f"{sheet.place(line, station.parts[0])}: the station is missing. Fill it in.")
    for at in kinds:
        if len(found := [cell for cell in rows.words[at].cells if cell]) > 1:
            warnings.append(
                f"{sheet.path}: its column {header[at]} holds {listing(np.array(found))}, and all are read as one "
                f'quantity. To take one, set observations.where = {{"{header[at]}" = "{found[0]}"}}.'
            )
    _, first, merged = np.unique([folded(name) for name in ids], return_index=True, return_inverse=True)
    names = [ids[at] for at in first]
    entries = replace(entries, names=names, sensor=merged.astype(np.int32)[sensor], station_heading=station.heading)
    for at in layout.instruments:
        if (split := _by_instrument(entries, rows.words[at])) is not None:
            if keys.instrument_column is None and plain(header[at]) in ("sensor", "channel"):
                warnings.append(
                    f"{sheet.path}: {listing(np.array(rows.words[at].cells))} in its column {header[at]} are taken as "
                    "instruments that measure the same. Set observations.instrument_column to keep this, or "
                    "observations.where to take one."
                )
            return split
    return entries


def chosen_rows(sheet: Sheet, keys: Columns, textual: list[int], numeric: list[int], gaps: Sequence[str]) -> Rows:
    where = keys.where or {}
    tested = named_columns(sheet, "where", list(where))
    textual = list(dict.fromkeys(textual + tested))
    table = read_columns(sheet, textual, numeric, gaps)
    words = dict(zip(textual, table.words, strict=True))
    if not where:
        return Rows(sheet, table.lines, words, table.numbers)
    kept = np.ones(len(table.lines), bool)
    for at, (heading, wanted) in zip(tested, where.items(), strict=True):
        codes, cells = words[at]
        matches = np.array(positions(cells, [str(cell) for cell in wanted])) >= 0
        if not (kept & matches[codes]).any():
            raise InputError(
                f"observations.where: no row of {sheet.path} is left with {heading} = {listing(np.array(wanted))}. "
                f"Choose from {listing(np.array(cells)[np.unique(codes[kept])], 12)}."
            )
        kept &= matches[codes]
    return Rows(sheet, table.lines[kept], {at: each.only(kept) for at, each in words.items()}, table.numbers[kept])


def read_times(rows: Rows, layout: Layout, keys: Columns, options: TableOptions) -> tuple[Ints, list[str], Times]:
    headings = [rows.heading(at) for at in layout.clock]
    columns = [rows.words[at] for at in layout.clock]
    when, labels = joined(columns, [plain(heading) for heading in headings])
    zones = [next(filter(None, map(zone_in_header, reversed(headings))), "")] * len(labels)
    if layout.zone is not None:
        when, pairs = combined([Words(when, labels), rows.words[layout.zone]])
        labels = [label for label, _ in pairs]
        zones = [zone.upper() for _, zone in pairs]
    try:
        times = parse_times(labels, options, rows.sheet.decimal, zones, has_short_years(columns))
        if len(columns) > 1 and (at := first_true(np.array([APART in label for label in labels]))) is not None:
            raise BadLabel(at, f"in {' and '.join(headings)} make no date")
    except BadLabel as error:
        at, fault = error.args
        if keys.time_step != "row":
            remedy = "" if "et tables." in fault else ". Correct it; remove the row if it holds units or notes"
            line = rows.lines[np.argmax(when == at)]
            raise InputError(f"{rows.sheet.path}, line {line}: {labels[at]!r} {fault}{remedy}.") from None
        times = Times(np.array(labels, object), {})
    return when, labels, times


def _by_instrument(entries: Entries, column: Words) -> Entries | None:
    """A sensor for each instrument, where a station's read at the same time. One that replaces another does not."""
    assert entries.sensor is not None and entries.names is not None and entries.times is not None
    given = ~np.isnan(entries.values[:, 0])
    moment = np.unique(entries.times.values, return_inverse=True)[1][entries.when]
    slots = moment.astype(np.int64) * len(entries.names) + entries.sensor
    filled = np.unique(slots[given] * len(column.cells) + column.codes[given]) // len(column.cells)
    crowded = np.unique(filled[1:][np.diff(filled) == 0] % len(entries.names))
    if not len(crowded):
        return None
    own = Words(
        np.where(np.isin(entries.sensor, crowded), column.codes + 1, 0), ["", *(c or "-" for c in column.cells)]
    )
    codes, pairs = combined([Words(entries.sensor, entries.names), own])
    order = sorted(range(len(pairs)), key=pairs.__getitem__)
    instruments = [Instrument(*pairs[at]) for at in order]
    names = [f"{site}:{name}" if name else site for site, name in instruments]
    return replace(entries, names=names, sensor=np.argsort(order)[codes], instruments=instruments)
