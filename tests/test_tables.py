"""Tables of readings as people save them, and their times."""

import datetime as dt
import gzip
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import xarray
from hypothesis import given, note, settings
from hypothesis import strategies as st
from support.commands import assert_refused, called, write_case

from dkf_mpi import InputError, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.formats import bulk
from dkf_mpi.parallel.team import Team

NAN = np.nan


def case_for(values, sensors=2, tables=None, **keys):
    return {
        "model": {"F": [[0.9]]},
        "process_noise": {"variance": 1.0},
        "initial": {"variance": 1.0},
        "observations": {"H": [[1.0]] * sensors, "variance": 1.0, "values": str(values)} | keys,
        "tables": tables,
    }


def read(values, sensors=2, **keys):
    """The times, with dates as text, and the rows."""
    series = load_case(Document.read(case_for(values, sensors, **keys)), Team()).values
    times = series.times and [series.times.shown(time) for time in series.times.values]
    return times, np.array([series.row(step, np.arange(sensors)) for step in range(series.steps)])


def read_text(folder, text, sensors=1, **keys):
    (folder / "y.csv").write_text(text)
    return read(folder / "y.csv", sensors, **keys)


DATE_FORMS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%Y%m%d", "%d-%b-%Y", "%d-%b-%y"]
DATE_FORMS += ["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M", "%b %d, %Y", "%d %B %Y", "%m/%d/%Y %I:%M %p", "split"]


@pytest.mark.slow
@settings(max_examples=150, phases=["generate"], report_multiple_bugs=False)
@given(
    seed=st.integers(0, 1000),
    long=st.booleans(),
    delimiter=st.sampled_from([",", ", ", ";", "\t", "|", "   "]),
    comma=st.booleans(),
    date_form=st.sampled_from(DATE_FORMS),
    number_form=st.sampled_from(["{:.3f}", "{:+.3f}", "{:.6E}", " {:.3f} ", "{:.3f}0"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    preamble=st.sampled_from([[], ["# made by hand, 2020"], ["Température", ""], ["Export of 3 March", "% v2"]]),
    gap=st.sampled_from(["NA", "nan", "N/A", "#N/A", "null", "-", "-9999"]),
    names=st.sampled_from(["s{}", "38{}", "Zürich{}"]),
    shout=st.booleans(),
    quote=st.booleans(),
    bulky=st.booleans(),
)
def test_any_dialect_gives_the_same_numbers(tmp_path_factory, seed, long, delimiter, comma, bulky, **style):
    rng, days = np.random.default_rng(seed), [dt.datetime(2020, 1, 10) + dt.timedelta(k) for k in range(8)]
    values = np.where(rng.random((8, 3)) < 0.2, NAN, rng.normal(0, 0.2, (8, 3)).round(3))
    values[5], values[[0, -1]] = NAN, 0.125
    ids, split = [style["names"].format(number) for number in range(3)], style["date_form"] == "split"

    def when(day):
        return [str(day.year), str(day.month), str(day.day)] if split else [day.strftime(style["date_form"])]

    def number(value):
        return style["gap"] if value != value else style["number_form"].format(value).replace(".", ".,"[comma])

    def cell(text):
        return f'"{text}"' if style["quote"] or (delimiter.strip() or delimiter[0]) in text else text

    clock, kept = ["year", "month", "day"] if split else ["date"], rng.permutation([0, 1, 2, 3, 4, 6, 7])
    if long:
        rows = [[ids[s], *when(days[k]), number(values[k, s])] for k in kept for s in range(3)]
    else:
        rows = [[*when(days[k]), *map(number, values[k])] for k in kept]
    header = ["station", *clock, "value"] if long else [*clock, *ids]
    lines = [
        delimiter.join(map(cell, row)) for row in ([name.upper() if style["shout"] else name for name in header], *rows)
    ]
    path = tmp_path_factory.mktemp("table") / "y.csv"
    path.write_bytes(style["newline"].join(style["preamble"] + lines).encode(style["encoding"]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "_SMALL", 0 if bulky else 10**9)
        note("\n".join(lines[:4]))
        times, found = read(path, 3, missing=[-9999], columns=ids)
    assert times == [day.strftime("%Y-%m-%d") for day in days]
    np.testing.assert_array_equal(found, values)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("40000,1.5", "2 columns where"),
        ("40000,1,2,3", "4 columns where"),
        ("40000,true,1", "'true' is not a finite number"),
        ("40000,1e999,1", "not a finite number"),
        ("Total,1,2", "summary"),
        ("4,0.25,7", "conflicting duplicates of 4 for b: 0.5 at line 6, and 7"),
    ],
)
def test_a_fault_deep_in_a_large_table_is_named(tmp_path, row, words):
    lines = [f"{step},0.25,0.5" for step in range(40_000)]
    with pytest.raises(InputError, match=words) as caught:
        read_text(tmp_path, "\n".join(["t,a,b", *lines[:30_000], "# a note", "", row, *lines[30_000:]]), 2)
    assert "line 30004" in str(caught.value)


def test_a_late_decimal_comma_is_not_taken_for_thousands(tmp_path):
    start = "t;a\n" + "".join(f"{step};2\n" for step in range(500))
    assert read_text(tmp_path, start + "500;1,234\n501;0,5\n")[1][-2:, 0].tolist() == [1.234, 0.5]
    with pytest.raises(InputError, match=r"tables\.decimal"):
        read_text(tmp_path, start + "500;1,234\n")


def test_a_point_that_may_mark_thousands_is_pointed_out(tmp_path, caplog):
    assert read_text(tmp_path, "t;a\n0;1.013\n1;998", tables={"decimal": ","})[1][0] == 1013 and not caplog.text
    assert read_text(tmp_path, "t;a\n0;1.013\n1;998")[1][0] == 1.013 and "tables.decimal" in caplog.text


@pytest.mark.parametrize(
    ("labels", "keys", "expected"),
    [
        ("3 0 1", {}, "0 1 - 3"),
        ("0.1 0.2 0.3 0.6", {}, "0.1 0.2 0.3 - - 0.6"),
        ("0 2 4", {"time_step": 1}, "0 - 2 - 4"),
        ("2019-11 2019-12 2020-03", {}, "2019-11-01 2019-12-01 - - 2020-03-01"),
        ("2020-01-31 2020-02-29 2020-04-30", {}, "2020-01-31 2020-02-29 - 2020-04-30"),
        ("2020-01-16 2020-02-15 2020-03-16 2020-05-16", {}, "2020-01-16 2020-02-15 2020-03-16 - 2020-05-16"),
        ("201911 201912 202001", {}, "2019-11-01 2019-12-01 2020-01-01"),
        ("2019.11 2019.12 2020.01", {}, "2019-11-01 2019-12-01 2020-01-01"),
        ("11.2019 12.2019 02.2020", {}, "2019-11-01 2019-12-01 - 2020-02-01"),
        ("12.2019 1.2020", {}, "2019-12-01 2020-01-01"),
        ("1.2019 1.2020 1.2021", {}, "1.2019 1.202 1.2021"),
        ("1959Q3 1959Q4 1960Q2", {}, "1959-07-01 1959-10-01 - 1960-04-01"),
        ("1981.083 1981.167 1981.25 1981.417", {}, "1981.083 1981.167 1981.25 - 1981.417"),
        ("2020-01-01 2020-01-02", {"time_step": "12 hours"}, "2020-01-01 - 2020-01-02"),
        ("2020-01-01T02:00+02:00 2020-01-01T01:00Z", {}, "2020-01-01 2020-01-01T01:00:00"),
        ("03/04/2024 04/04/2024", {"tables": {"date_order": "dmy"}}, "2024-04-03 2024-04-04"),
        ("03/04/2024 04/04/2024", {"tables": {"date_order": "mdy"}}, "2024-03-04 2024-04-04"),
        ("45303 45304", {"tables": {"date_format": "serial"}}, "2024-01-12 2024-01-13"),
        ("2024_060 2024_061", {"tables": {"date_format": "%Y_%j"}}, "2024-02-29 2024-03-01"),
        ("2020-01-06 2020-01-03 2020-01-03", {"time_step": "row"}, "2020-01-06 2020-01-03 2020-01-03"),
        ("dusk dawn dusk", {}, "dusk dawn dusk"),
    ],
)
def test_the_time_axis(tmp_path, labels, keys, expected):
    times, values = read_text(tmp_path, "time,a\n" + "".join(f"{label},1\n" for label in labels.split()), **keys)
    assert [
        "-" if value != value else time for time, value in zip(times, values[:, 0], strict=True)
    ] == expected.split()
    assert "dusk" in times or "time_step" in keys or len(set(times)) == len(times)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("t,a\n03/04/2024,1\n04/04/2024,2", {}, r"line 2: '03/04/2024' could be 2024-04-03 or 2024-03-04.*date_order"),
        ("t,a\n2021-02-28,1\n2021-02-29,2\n2021-03-01,2", {}, "line 3: '2021-02-29' is not a date"),
        ("t,a\n13/01/2024,1\n01/14/2024,2\n15/01/2024,1", {}, "line 3: '01/14/2024' is not a date"),
        ("t,a\n0,1\n1,2\n1,3", {}, "conflicting duplicates of 1 for a: 2 at line 3, and 3 at line 4"),
        ("t,id,y\n0,0,1\n0,0,2", {}, "conflicting duplicates"),
        ("t,a\n2020-01-01,1\n2020-01-02,1\n2091-01-03,1", {}, "between 2020-01-02 and 2091-01-03.*time_step"),
        ("t,a\n0,1\n1.5,2", {"time_step": 1}, "unevenly from 0 to 1.5"),
        ("t,a\n2020-01-01,1\n2020-01-02,1", {"time_step": 1}, "needs a unit"),
        ("t,station,low,high\n0,0,1,2", {}, "low or high.*value_column"),
        ("t,station,y\n0,Oslo,1", {}, "which sensor.*observations.columns"),
        ("year,month,a\n2020,1,1\n,2,1\n,3,1", {}, r"line 3: ' \| 2' in year and month make no date"),
        ("year,week,a\n2020,1,1\n2020,2,1", {"time_column": ["year", "week"]}, "make no date"),
        ("year,doy,a\n2021,365,1\n2021,366,1", {}, r"line 3: '2021 \| 366'"),
        ("Jahr,Monat\n2020,1\n2020,2", {}, "conflicting duplicates.*time_column"),
        ("n,when,a\n1,2020-01-01,1", {}, r"column 2 \(when\).*is a time.*time_column"),
        ("t,id,y\nFeb-21,0,1\nJan-21,1,1\nFeb-21,1,1", {}, "'Jan-21' or 'Feb-21' comes first.*date_format"),
        ("t,a\n0,1", {"time_column": "when"}, "no column 'when'"),
        ("t,a\n0,1\n1,-9999\n2,3", {}, r"-9999 looks like a fill value.*first at 1, column a.*missing = \[-9999"),
        ("t,a\n0,1\n1,9.96921e36", {}, "fill value"),
    ],
)
def test_what_cannot_be_decided_is_named(tmp_path, text, keys, words):
    with pytest.raises(InputError, match=words):
        read_text(tmp_path, text, **keys)


def test_a_stray_time_is_named_and_does_not_halve_the_step(tmp_path, caplog):
    days = [f"2020-01-{day:02} {12 * (day == 5):02}:00" for day in range(1, 11)]
    assert len(read_text(tmp_path, "t,a\n" + "".join(f"{day},1\n" for day in days))[0]) == 10
    assert "unevenly from 2020-01-04 to 2020-01-05T12:00:00" in caplog.text and "time_step" in caplog.text


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t,a,b\n0,1,\n0,1,2\n1,3,4\n1,3,4", {}),
        ("a,b,Time (s),remarks\n1,2,0,fine\n3,4,1,", {}),
        (",date,a,b\n0,2020-01-01,1,2\n1,2020-01-02,3,4", {}),
        ("date time a b\n2020-01-01 06:00 1 2\n2020-01-01 07:00 3 4", {}),
        ("time a b\n2020-01-01 06:00 1 2\n2020-01-01 07:00 3 4", {}),
        ("YY,MM,DD,hh,mm,a,b\n99,12,31,23,50,1,2\n00,1,1,0,0,3,4", {}),
        ("year,month,a,b\n2020,Dec,1,2\n2021,Jan,3,4", {}),
        ("b,flag,when,a\n2,ok,0,1\n4,bad,1,3", {"time_column": "WHEN", "columns": ["a", "b"]}),
        ("k,who,min,max\n0,1,0,2\n0,0,0,1\n1,0,0,3\n1,1,0,4", {"station_column": "who", "value_column": "max"}),
    ],
)
def test_columns_are_found_by_name(tmp_path, text, keys):
    assert read_text(tmp_path, text, 2, **keys)[1].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("year,doy,a\n2024,60,1", {}, "2024-02-29"),
        ("year,doy,time,a\n2024,366,630,1", {}, "2024-12-31T06:30:00"),
        ("date,time,a\n2024-03-30,0,1\n2024-03-30,1800,1", {}, "2024-03-30T18:00:00"),
        ("date,time,a\n20240330,18,1", {}, "2024-03-30T18:00:00"),
        ("dd,mm,yy,a\n5,1,24,1", {"time_column": ["dd", "mm", "yy"]}, "2024-01-05"),
    ],
)
def test_a_time_over_several_columns(tmp_path, text, keys, expected):
    assert read_text(tmp_path, text, **keys)[0][-1] == expected


def test_dates_that_stay_text_are_pointed_out(tmp_path):
    path = write_case(tmp_path / "case.toml", case_for("y.csv", 1))
    (tmp_path / "y.csv").write_text("t,a\nJan-21,1\nFeb-21,1\nApr-21,1\n")
    done = called("check", path)
    assert "tables.date_format" in done.stderr and "time: text, from Jan-21 to Apr-21" in done.stdout
    done = called("check", path, "--set=tables.date_format=%b-%y")
    assert "4 steps" in done.stdout and "time: dates, from 2021-01-01 to 2021-04-01" in done.stdout


def test_a_reading_that_looks_like_a_fill_value(tmp_path):
    assert read_text(tmp_path, "t,a\n0,1013\n1,999\n2,1004")[1][1] == 999
    assert read_text(tmp_path, "t,a\n0,1\n1,9999", genuine=[9999])[1][1] == 9999


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.create_sheet("notes").append(["nothing here"])
    for row in (
        ["Readings"],
        [],
        ["date", 3804, 3809],
        [dt.date(2020, 1, 1), 1.234, None],
        [dt.date(2020, 1, 3), 0.1, "NA"],
    ):
        book.active.append(row)
    book.save(tmp_path / "y.xlsx")
    times, values = read("y.xlsx:Sheet", columns=[3809, 3804], time_step="1 day")
    assert times == ["2020-01-01", "2020-01-02", "2020-01-03"]
    np.testing.assert_array_equal(values, [[NAN, 1.234], [NAN, NAN], [NAN, 0.1]])
    with pytest.raises(InputError, match=r"Sheet, notes\. Name one"):
        read("y.xlsx")
    book.active["C4"] = "0,5"  # text, beside a number with three decimals
    book.save(tmp_path / "y.xlsx")
    with pytest.raises(InputError, match="not a finite number"):
        read("y.xlsx:Sheet")
    book.active["C4"], book.active["B5"] = 1, "broken"
    book.save(tmp_path / "y.xlsx")
    with pytest.raises(InputError, match="line 5, column 2"):
        read("y.xlsx:Sheet")


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize("count", [1, 2])
def test_netcdf_with_packing_time_and_names(tmp_path, ranks, engine, count):
    values, days = (
        np.array([[271.25, NAN], [280.5, 290.0], [275.0, 260.75]]),
        ["2020-02-28", "2020-02-29", "2020-03-02"],
    )
    coordinates = {"time": np.array(days, "datetime64[ns]"), "station_id": ("station", ["B", "A"])}
    data = xarray.Dataset({"tas": (("station", "time"), values.T), "height": ("station", [2.0, 2.0])}, coordinates)
    packing = {"dtype": "int16", "scale_factor": 0.25, "add_offset": 273.0, "_FillValue": -32767}
    data.to_netcdf("y.nc", engine=engine, encoding={"tas": packing, "time": {"units": "hours since 1990-01-01"}})
    (tmp_path / "stations.csv").write_text("id,x\nA,0\nB,1\n")
    case = case_for(tmp_path / "y.nc", H=None, stations=str(tmp_path / "stations.csv"))
    case["model"] = {"kind": "grid", "shape": [2]}
    result = ranks(count, run, case, tmp_path / "out")
    case["observations"]["values"] = np.insert(values[:, ::-1], 2, NAN, axis=0)
    np.testing.assert_allclose(result.mean, run(case).mean, 1e-12)
    with xarray.open_dataset(result.path) as stored:
        np.testing.assert_array_equal(stored["time"], np.arange("2020-02-28", "2020-03-03", dtype="datetime64[D]"))


def test_netcdf_ids_under_any_name(tmp_path, caplog):
    (tmp_path / "stations.csv").write_text("id,x\n70,0\n80,1\n")
    case = case_for("y.nc:y", H=None, stations="stations.csv") | {"model": {"kind": "grid", "shape": [2]}}

    def row(keys=None, **beside):
        variables = {"y": (("time", "s"), [[2.0, 1.0]])} | {name: ("s", labels) for name, labels in beside.items()}
        xarray.Dataset(variables, {"time": [0]}).to_netcdf("y.nc", engine="scipy")
        return run(case | {"observations": case["observations"] | (keys or {})}).dataset("innovation")[0].tolist()

    assert row(s=[0, 1], height=[70, 3], wmo=[80, 70]) == [1, 2]
    assert row({"station_column": "WMO"}, id=[70, 80], wmo=["80", "70"]) == [1, 2] and not caplog.text
    assert row(height=[70, 3]) == [2, 1] and "taken in their order" in caplog.text
    with pytest.raises(InputError, match="90 name no station"):
        row(station_id=[90, 70], other=[70, 80])
    with pytest.raises(InputError, match="has no 'code'"):
        row({"station_column": "code"}, wmo=[80, 70])
    with pytest.raises(InputError, match="not a table"):
        row({"value_column": "y"})


def test_netcdf_in_another_calendar(tmp_path):
    time = ("time", [0, 30, 90], {"units": "days since 2000-01-01", "calendar": "360_day"})
    xarray.Dataset({"y": (("time", "s"), np.ones((3, 2)))}, {"time": time}).to_netcdf("y.nc", engine="scipy")
    with xarray.open_dataset(run(case_for("y.nc"), "out").path) as stored:
        assert [date.month for date in stored["time"].values] == [1, 2, 3, 4]


def test_hdf5_attributes_are_honoured_for_any_key(tmp_path):
    with h5py.File("y.h5", "w") as file:
        file["values"], file["mean"] = np.array([[10, -1], [30, 500]], np.int16), np.array([8], np.int16)
        file["values"].attrs.update({"_FillValue": np.int16(-1), "scale_factor": 0.5, "valid_max": np.int16(400)})
        file["mean"].attrs["scale_factor"] = 0.5
    np.testing.assert_array_equal(read("y.h5")[1], [[5, NAN], [15, NAN]])
    case = case_for("y.h5") | {"initial": {"mean": "y.h5", "variance": 0.0}}
    assert run(case).mean[0, 0] == 4


def test_a_case_file_in_any_letter_case(tmp_path):
    text = '[Model]\nKind = " Grid"\nSHAPE = [4]\n[process_noise]\nvariance = 1\nkernel = “Matern32”\nlength = 2\n'
    text += '[Initial]\nvariance = 1\n[observations]\nh = [[1, 0, 0, 0]]\nvariance = 1\nvalues = ".\\\\y.csv "\n'
    (tmp_path / "y.csv").write_text("t,a\n0,2\n")
    (tmp_path / "case.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert run("case.toml").mean[0, 0] == pytest.approx(1)
    (tmp_path / "case.toml").write_text(text.replace("length = 2", "length = 2,5").replace("“Matern32”", '"matern32"'))
    assert_refused(called("check", "case.toml"), 2, "line 7", "decimals with a point")


@pytest.mark.slow
def test_limits_on_size_and_nesting(tmp_path):
    def refused(words, **model):
        case = case_for("y.csv") | {"model": model}
        assert_refused(called("check", write_case(tmp_path / "case.toml", case)), 2, words)

    for sizes, words in (("9 9 1000000000000", "promises 1000000000000"), ("1000000000000 9 1", "limit")):
        (tmp_path / "F.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n{sizes}\n1 1 1\n")
        refused(words, F="F.mtx")
    with h5py.File("F.h5", "w") as file:
        file.create_dataset("F", (10**6, 10**6), float, chunks=(10, 10))
    refused("limit", F="F.h5")
    with zipfile.ZipFile("F.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.infolist()[0].file_size = 2**31 - 1
    refused("unpacks to", F="F.xlsx")
    (tmp_path / "F.gz").write_bytes(gzip.compress(b"1" * 2**22) * 65)
    refused("a line is past the limit", F="F.gz")
    refused("limit", kind="grid", bounds=[[0, 1], [0, 1]], spacing=1e-9)
    for depth in (40, 5000):
        (tmp_path / "case.toml").write_text("[model]\nF = " + "[" * depth + "]" * depth)
        assert_refused(called("check", "case.toml"), 2, "nested past the limit")
