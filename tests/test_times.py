"""Time as people write it: zones, summer time, hour 24 and short years."""

import datetime as dt
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_tables import read_text

from dkf_mpi import InputError

BERLIN = {"time_zone": "Europe/Berlin"}


def times_of(folder, labels, header="time", **keys):
    return read_text(folder, f"{header};a\n" + "".join(f"{label};{k}\n" for k, label in enumerate(labels)), **keys)[0]


@pytest.mark.parametrize(
    "label",
    [
        *("2023-01-04 22:00:00 UTC+02:00", "2023-01-04 22:00 GMT+0200", "2023-01-04T22:00UTC+2", "20230104T2200+02"),
        *("2023-01-04 15:00 utc-5", "2023-01-05 01:30 GMT +5:30", "2023-01-04 21:00 (UTC+1)", "2023-01-04 17:00 −03"),
        *("4 Jan 2023 22:00 GMT+2", "04.01.2023 21:00 MEZ", "Jan 4, 2023 3:00 PM EST", "Wed Jan 4 21:00:00 CET 2023"),
        *("Wed Jan 04 2023 21:00:00 GMT+0100 (Central European Standard Time)", "2023-01-04 21:00:00 +0100 CET"),
        *("2023-01-04 24:00 UTC+4", "2023-01-04 20:00:00.000Z", "2023010421 CET", "2023-01-04 21:00:00 +01:00"),
        *("2023-01-05 01:30 UTC+5.5", "2023-01-05 01:45 GMT+5.45", "2023-01-04 20:00 UTC±0", "04JAN23:21:00:00 CET"),
        *("2023-01-04 21:00 Europe/Berlin", "2023-01-04 15:00 (America/New_York)"),
    ],
)
def test_an_offset_is_taken_off(tmp_path, label):
    assert times_of(tmp_path, [label]) == ["2023-01-04T20:00:00"]


@pytest.mark.parametrize(
    ("header", "label", "tables"),
    [
        ("Time (UTC+2)", "2023-01-04 22:00", {}),
        ("Date Time, GMT-05:00", "2023-01-04 15:00", {}),
        ("date;hour (CET)", "2023-01-04;21", {}),
        ("time [UTC+5.5]", "2023-01-05 01:30", {}),
        ("time (Europe/Berlin)", "2023-01-04 21:00", {}),
        ("time;timezone", "2023-01-05 05:00;Asia/Tokyo", BERLIN),
        ("datetime;tz_cd", "2023-01-04 15:00;EST", {}),
        ("time", "2023-01-04 21:00", BERLIN),
        ("time", "2023-01-04 22:00", {"time_zone": "GMT+2"}),
        ("time", "2023-01-05 04:00 CST", {"time_zone": "asia/shanghai"}),
        ("time", "04|01|2023 22:00 UTC+02:00", {"date_format": "%d|%m|%Y %H:%M UTC%z"}),
    ],
)
def test_a_zone_stated_apart_from_the_label(tmp_path, header, label, tables):
    assert times_of(tmp_path, [label], header, tables=tables) == ["2023-01-04T20:00:00"]


@pytest.mark.parametrize(
    ("header", "form", "tables"),
    [
        *(("time", f"{{:%Y{form}", {}) for form in ("%m%d}{:02}", "%m%d}{:02}00", "%m%d} {:02}", "%m%d}{:02}:00")),
        *(("time", f"{{:%Y-%m-%d}}{form}", {}) for form in (" {:02}:00", "T{:02}:00:00Z", " {:02}", " {:02}00")),
        *(("time", form, {}) for form in ("{:%d.%m.%Y} {}:00", "{:%d %b %Y} {:02}:00", "{:%y%m%d}{:02}")),
        ("time", "{:%Y_%j} {:02}h", {"date_format": "%Y_%j %Hh"}),
        *((f"date;{name}", "{:%Y-%m-%d};{}", {}) for name in ("hour", "Hour Ending", "Stunde")),
        ("date;time", "{:%Y-%m-%d};{}00", {}),
        ("year;month;day;hour", "{:%Y;%m;%d};{}", {}),
        ("year;month;day;hhmm", "{:%Y;%m;%d};{}00", {}),
        ("doy;year;hour", "{:%j;%Y};{}", {}),
    ],
)
def test_hour_24_ends_the_day(tmp_path, header, form, tables):
    labels = [form.format(day, hour) for day in (dt.date(2024, 12, 31), dt.date(2025, 1, 1)) for hour in range(1, 25)]
    times = times_of(tmp_path, labels, header, tables=tables)
    assert len(times) == 48 and times[::47] == ["2024-12-31T01:00:00", "2025-01-02"]


@pytest.mark.parametrize(
    ("header", "form", "tables"),
    [
        *(("date", form, {}) for form in ("%d.%m.%y", "%m/%d/%y", "%d-%b-%y", "%d%b%y")),
        ("date", "%y~%m~%d", {"date_format": "%y~%m~%d"}),
        ("yy;mm;dd", "%y;%m;%d", {}),
    ],
)
@pytest.mark.parametrize("years", [range(1955, 1981), range(1965, 2021), range(1998, 2003)], ids=str)
def test_years_of_two_figures_stay_in_one_stretch(tmp_path, header, form, tables, years):
    days = [dt.date(year, 3, 31) for year in years]
    assert times_of(tmp_path, [day.strftime(form) for day in days], header, tables=tables) == list(map(str, days))


@pytest.mark.parametrize(
    ("labels", "words", "tables", "first"),
    [
        ("30.01.66 31.01.66", "tables.first_year", {"first_year": 1900}, "1966-01-30"),
        ("23/05/13 23/05/14", "tables.date_order", {"date_order": "ymd"}, "2023-05-13"),
        ("230130 230131 230201", "tables.date_format", {"date_format": "%y%m%d"}, "2023-01-30"),
        ("2023365 2024001 2024002", "tables.date_format", {"date_format": "%Y%j"}, "2023-12-31"),
        ("2023-01-04T08:00CST", "several zones", {"time_zone": "Asia/Shanghai"}, "2023-01-04"),
        ("2023-01-04T01:00 2023-01-04T03:00+01", "others none", BERLIN, "2023-01-04"),
    ],
)
def test_a_doubtful_reading_is_pointed_out(tmp_path, caplog, labels, words, tables, first):
    assert times_of(tmp_path, labels.split(), tables=tables)[0] == first and not caplog.text
    times_of(tmp_path, labels.split())
    assert words in caplog.text


@pytest.mark.parametrize(
    ("labels", "tables", "words"),
    [
        ("2023050123 2023050124 2023050125", {}, "line 4: '2023050125' is not a date"),
        ("2023-05-01T23:30 2023-05-01T24:30", {}, "line 3"),
        ("23/05/29 23/05/30 23/05/31 23/06/01", {}, "could be 2029-05-23 or 2023-05-29.*date_order"),
        ("2023-03-26T01:00 2023-03-26T02:00", BERLIN, "line 3.*skipped when summer time starts"),
        ("2023-10-29T01:00 2023-10-29T02:00 2023-10-29T02:00", {}, "conflicting.*tables.time_zone"),
        ("2023-10-29T01 2023-10-29T04 2023-10-29T02 2023-10-29T02 2023-10-29T03", BERLIN, "no order.*Sort"),
        ("2023-10-29T01:00", {"time_zone": "Berlin"}, "'Berlin' is unknown"),
    ],
)
def test_what_is_no_time_is_refused(tmp_path, labels, tables, words):
    with pytest.raises(InputError, match=words):
        times_of(tmp_path, labels.split(), tables=tables)


def test_the_end_of_a_period_is_no_offset(tmp_path):
    assert times_of(tmp_path, ["2023-01-04 01:00-02:00", "2023-01-04 02:00-03:00"])[1] == "2023-01-04T02:00:00"
    assert times_of(tmp_path, ["2023-01-04 01:00-02:00", "2023-01-04 02:00-02:00"])[1] == "2023-01-04T04:00:00"
    assert times_of(tmp_path, ["2023-03-12 01:00-05:00", "2023-03-12 03:00-04:00"])[1] == "2023-03-12T07:00:00"


def in_utc(moments):
    return [m.astimezone(dt.UTC).strftime("%Y-%m-%dT%H:%M:%S").removesuffix("T00:00:00") for m in moments]


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M GMT%z", "%d.%m.%Y %H:%M %Z"])
@pytest.mark.parametrize("day", [(3, 26), (10, 29)])
@pytest.mark.parametrize("order", [1, -1])
def test_half_hours_across_a_change_of_the_clocks(tmp_path, caplog, form, day, order):
    start = dt.datetime(2023, *day, tzinfo=dt.UTC) - dt.timedelta(hours=1)
    moments = [(start + dt.timedelta(hours=k / 2)).astimezone(ZoneInfo("Europe/Berlin")) for k in range(9)]
    rows = [f"{moment.strftime(form)},{k}\n" for k, moment in enumerate(moments)]
    times, values = read_text(tmp_path, "time,a\n" + "".join(rows[::order]), tables=BERLIN if form[-1] == "M" else {})
    assert times == in_utc(moments) and values[:, 0].tolist() == list(range(9)) and not caplog.text


def test_a_lone_time_in_the_repeated_hour_is_pointed_out(tmp_path, caplog):
    assert len(times_of(tmp_path, [f"2023-10-29 0{hour}:00" for hour in range(5)], tables=BERLIN)) == 6
    assert "line 4: the clocks showed '2023-10-29 02:00' twice" in caplog.text


@pytest.mark.slow
@settings(max_examples=40)
@given(
    zone=st.sampled_from(["Europe/London", "Europe/Berlin", "America/New_York", "Australia/Sydney"]),
    step=st.sampled_from(["3 hours", "6 hours", "24 hours", "168 hours", "1 month"]),
    stated=st.booleans(),
    written=st.sampled_from(["with offsets", "local", "in UTC"]),
)
def test_calendar_steps_follow_the_local_clock(tmp_path_factory, zone, step, stated, written):
    hours = int(step.split()[0])
    start = dt.datetime(2023, 3, 1, tzinfo=ZoneInfo(zone))
    moments = [start + dt.timedelta(hours=hours * k) for k in range(40 * 24 // hours + 5)]
    if "month" in step:
        moments = [start.replace(month=month) for month in range(1, 13)]
    kept = moments[:-3] + moments[-2:]
    forms = {"with offsets": map(str, kept), "local": (f"{m:%F %R}" for m in kept), "in UTC": in_utc(kept)}
    told = written == "local" or (written == "in UTC" and hours in (3, 6))
    labels = [label + "T00:00" * (len(label) == 10) + "Z" * (written == "in UTC") for label in forms[written]]
    keys = {"time_step": step if stated else None, "tables": {"time_zone": zone} if told else {}}
    times = times_of(tmp_path_factory.mktemp("steps"), labels, **keys)
    assert times[:-3] + times[-2:] == in_utc(kept) and times[-3][:10] == in_utc(moments)[-3][:10]
