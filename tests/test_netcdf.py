"""CF files, against what netCDF4 and cftime make of them."""

import cftime
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from dkf_mpi import InputError, open_result, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.parallel.team import Team

NAN = np.nan
DAYS = {"units": "days since 2024-03-01"}


def write(variables, form="NETCDF4", path="y.nc"):
    """Each variable is its axes, its values as they are to be stored, and its attributes."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, (axes, values, attributes) in variables.items():
            values = np.asarray(values)
            axes = axes.split()
            if values.dtype.kind == "U" and form != "NETCDF4":
                values = values.astype("S8")[..., None].view("S1")
                axes.append("characters")
            for axis, size in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            kind = str if values.dtype.kind == "U" else values.dtype
            variable = file.createVariable(name, kind, axes, fill_value=attributes.get("_FillValue"))
            variable.set_auto_maskandscale(False)
            variable.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
            variable[...] = values
    return path


def case_of(values, **keys):
    model = {"kind": "grid", "bounds": "stations", "spacing": 0.5} if "stations" in keys else {"F": np.eye(2)}
    sensors = keys if "stations" in keys else {"H": np.eye(2)} | keys
    observations = {"values": values, "variance": 1.0} | sensors
    return {
        "model": model,
        "process_noise": {"variance": 1.0},
        "initial": {"variance": 1.0},
        "observations": observations,
    }


def read(values, **keys):
    case = load_case(Document.read(case_of(values, **keys)), Team())
    series = case.values
    times = series.times and [series.times.shown(time) for time in series.times.values]
    return case, times, np.array([series.row(step, np.arange(series.width)) for step in range(series.steps)])


PACKED = {"scale_factor": 0.5, "add_offset": 15.0}


@pytest.mark.parametrize(
    ("kind", "stored", "attributes"),
    [
        ("i2", [1, -32767, 3, 4], PACKED),
        ("i4", [1, -2147483647, 3, 4], {}),
        ("u2", [1, 65535, 3, 4], {"missing_value": np.uint16(3)}),
        ("f4", [1, 9.969209968386869e36, 3, 4], {}),
        ("i2", [-32766, -32767, -9, -32760], {"_FillValue": -9}),
        ("i2", [1, 200, -3, 4], PACKED | {"valid_range": np.int16([0, 100])}),
        ("i2", [1, 30000, 3, 4], {"scale_factor": 0.01, "valid_range": np.float32([-1000, 1000])}),
        ("f8", [1, 2, 3, 4], {"valid_min": 2.0, "missing_value": [3.0, 7.0]}),
        ("i1", [1, -100, -3, 4], {"_Unsigned": "true", "valid_range": np.int8([0, -6]), "_FillValue": -1}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*multiple fill values")
def test_packing_and_gaps(kind, stored, attributes):
    write({"y": ("time station", np.array(stored, kind).reshape(2, 2), attributes)})
    with netCDF4.Dataset("y.nc") as file:
        expected = file["y"][:].astype(float).filled(NAN)
    assert np.isnan(expected).any()
    for values in ("y.nc", xr.load_dataset("y.nc"), xr.load_dataarray("y.nc", decode_cf=False)):
        np.testing.assert_array_equal(read(values)[2], expected)
    with netCDF4.Dataset("y.nc") as file:
        np.testing.assert_array_equal(read(file["y"])[2], expected)


@pytest.mark.parametrize("mark", [{"missing_value": -99.9}, {"valid_range": [0.7, 4]}, {"valid_range": "0.7, 4"}])
def test_a_mark_in_another_type_than_the_values(mark):
    write(
        {"y": ("time station", np.float32([[0.7, -99.9]]), mark), "qc": ("time station", [[0, 1]], {"flag_masks": 1})}
    )
    for values in ("y.nc", xr.load_dataset("y.nc")):
        np.testing.assert_allclose(read(values)[2], [[0.7, NAN]])


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC"])
def test_every_version_whole_and_cut_short(tmp_path, form):
    write({"time": ("time", [0.0, 1], DAYS), "y": ("time station", [[1.0, 2], [3, 4]], {})}, form)
    assert read("y.nc")[2].tolist() == [[1, 2], [3, 4]]
    (tmp_path / "cut.nc").write_bytes((tmp_path / "y.nc").read_bytes()[:-3])
    with pytest.raises(InputError, match=r"cut\.nc: truncated"):
        read("cut.nc")


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap", "julian"])
@pytest.mark.parametrize("units", ["seconds since 1970-01-01 00:00:00", "hours since 0001-01-01"])
def test_calendars(calendar, units):
    dates = cftime.num2date([0, 1, 2], "days since 2020-02-28", calendar)
    time = ("time", cftime.date2num(dates, units, calendar), {"units": units, "calendar": calendar})
    write({"time": time, "y": ("time station", np.ones((3, 2)), {})})
    for values in ("y.nc", xr.load_dataset("y.nc", decode_times=xr.coders.CFDatetimeCoder(use_cftime=True))):
        assert read(values)[1] == [date.strftime("%Y-%m-%d") for date in dates]


@pytest.mark.parametrize(
    ("zone", "hour"),
    [("UTC+2", 10), ("GMT-03:30", 15), ("+02:00", 10), ("UTC+5.5", "06"), ("02:00", 10), ("UTC", 12), ("CET", None)],
)
def test_a_zone_in_the_units(zone, hour):
    write({"time": ("time", [12], {"units": f"hours since 2024-03-01 00:00:00 {zone}"}), "y": ("time s", [[1, 2]], {})})
    if hour is None:
        with pytest.raises(InputError, match=r"zone CET\. Give its offset"):
            read("y.nc")
    else:
        assert read("y.nc")[1][0].startswith(f"2024-03-01T{hour}")


@pytest.mark.parametrize(
    "clock",
    [
        {"time": ("time", [0, 1], DAYS)},
        {"t0": ("time", [0, 1], DAYS)},
        {"date": ("time", ["2024-03-01", "2024-03-02"], {})},
        {},
    ],
)
def test_a_stations_own_date_is_not_the_clock(clock):
    opened = {"start_date": ("station", [9, 3], {"units": "days since 1990-01-01"})}
    write(opened | clock | {"y": ("station time", [[1, 3], [2, 4]], {})})
    _, times, values = read("y.nc")
    assert values.tolist() == [[1, 2], [3, 4]] and times == (["2024-03-01", "2024-03-02"] if clock else None)


@pytest.mark.parametrize("axis", ["nstations", "n"])
@pytest.mark.parametrize("clock", [{"taken": ("obs", [0, 1], DAYS)}, {}])
def test_nor_is_it_where_no_axis_is_called_time(axis, clock):
    stations = {"opened": (axis, [9, 3], DAYS), "lon": (axis, [0.0, 1], {})}
    write(stations | clock | {"y": (f"{axis} obs", [[1, 3], [2, 4]], {})})
    _, times, values = read("y.nc")
    assert values.tolist() == [[1, 2], [3, 4]] and times == (["2024-03-01", "2024-03-02"] if clock else None)


@pytest.mark.parametrize(
    ("stamps", "units"),
    [([0, 1], "DAYS SINCE 2024-2-29"), ([20240229, 20240301], ""), ([20240229.0, 20240301], "day as %Y%m%d.%f")],
)
def test_other_spellings_of_the_time(stamps, units):
    write({"time": ("time", stamps, {"units": units}), "y": ("time s", np.ones((2, 2)), {})})
    assert read("y.nc")[1] == ["2024-02-29", "2024-03-01"]


def test_times_that_are_unclear():
    with pytest.raises(InputError, match=r"are unclear.*days since 2024-01-31"):
        read(write({"time": ("time", [0], {"units": "days since 01-03-2024"}), "y": ("time s", [[1, 2]], {})}))
    case = case_of(write({"time": ("time", ["01/03/2024 05:00"], {}), "y": ("time s", [[1, 2]], {})}))
    with pytest.raises(InputError, match=r"index 0.*tables\.date_order"):
        run(case)
    tables = {"date_order": "dmy", "time_zone": "Europe/Berlin"}
    assert run(case | {"tables": tables}).time[0] == np.datetime64("2024-03-01T04:00")


def test_a_models_calendar_is_kept_in_frames_and_results():
    days = xr.date_range("2020-02-28", periods=2, calendar="noleap", use_cftime=True)
    assert read(xr.DataArray(np.ones((2, 2)), {"time": days}, ("time", "s")).to_pandas())[1][1] == "2020-03-01"
    clock = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "noleap"}
    counts = cftime.date2num(days.to_numpy(), **clock)
    run(case_of(write({"time": ("time", counts, clock), "y": ("time s", np.ones((2, 2)), {})})), "out")
    assert open_result("out").time.tolist() == counts.tolist()
    assert xr.load_dataset("out/result.h5")["time"].to_numpy().tolist() == list(days)


IDS = np.array(["Aa", "B", "Ccc"])
LON, LAT = np.array([10.0, 11, 10.5]), np.array([50.0, 50.5, 51])
SERIES = np.array([[1.0, 2, NAN], [4, NAN, 6], [7, 8, 9]])  # time × station


def in_layout(layout, rng):
    order = rng.permutation(3)
    table = SERIES[:, order]
    step, station = (each[shuffle] for shuffle in [rng.permutation(7)] for each in np.nonzero(~np.isnan(table)))
    if layout != "indexed":
        step, station = step[np.argsort(station)], np.sort(station)
    at = order[station] if layout == "rows" else order
    axis = "obs" if layout == "rows" else "site"
    variables = {
        "code": (axis, IDS[at], {"cf_role": "timeseries_id"}),
        "height": (axis, 10.0 * at, {}),
        "northward": (axis, LAT[at], {"units": "degrees_north"}),
        "eastward": (axis, LON[at], {"standard_name": "longitude"}),
    }
    if layout == "orthogonal":
        return variables | {"time": ("time", [0.0, 1, 2], DAYS), "y": ("site time", table.T, {})}
    if layout == "incomplete":
        padded = np.full((2, 3, 3), -1.0)
        padded[:, station, np.arange(7) - np.searchsorted(station, station)] = step, table[step, station]
        fill = {"_FillValue": -1.0}
        return variables | {"time": ("site obs", padded[0], DAYS | fill), "y": ("site obs", padded[1], fill)}
    variables |= {"time": ("obs", 1.0 * step, DAYS), "y": ("obs", table[step, station], {"coordinates": "height"})}
    if layout == "contiguous":
        variables["row_size"] = ("site", np.bincount(station).astype("i4"), {"sample_dimension": "obs"})
    if layout == "indexed":
        variables["whose"] = ("obs", station.astype("i4"), {"instance_dimension": "site"})
    return variables


@pytest.mark.parametrize("layout", ["orthogonal", "incomplete", "contiguous", "indexed", "rows"])
@settings(max_examples=3)
@given(st.integers(0, 2**32), st.sampled_from(["NETCDF4", "NETCDF3_CLASSIC"]))
def test_station_layouts_in_any_order(layout, seed, form):
    write(in_layout(layout, np.random.default_rng(seed)), form)
    for source in ("y.nc", xr.load_dataset("y.nc")):
        case, times, values = read(source, stations=source)
        order = np.argsort(case.sensor_ids)
        assert times == ["2024-03-01", "2024-03-02", "2024-03-03"] and sorted(case.sensor_ids) == IDS.tolist()
        np.testing.assert_array_equal(values[:, order], SERIES)
        np.testing.assert_allclose(
            case.system.model.H.rows(order) @ case.system.geometry.places(np.arange(9)), np.c_[LON, LAT]
        )


def test_stations_without_ids_go_by_their_places():
    places = {"lon": ("s", LON, {}), "lat": ("s", LAT, {})}
    write(places | {"y": ("time s", SERIES, {})})
    np.testing.assert_array_equal(read("y.nc", stations=np.c_[LON, LAT][::-1])[2], SERIES[:, ::-1])


def test_a_single_station():
    scalars = {"station": ("", "B", {}), "lon": ("", 10.0, {}), "lat": ("", 50.0, {})}
    write(scalars | {"time": ("time", [0, 1], DAYS), "y": ("time", [1.0, 2], {})})
    stations = {"id": IDS, "lon": LON, "lat": LAT}
    np.testing.assert_array_equal(read("y.nc", stations=stations)[2], [[NAN, 1, NAN], [NAN, 2, NAN]])
    assert read("y.nc", stations="y.nc")[0].sensor_ids == ["B"]


def test_faults_of_station_files():
    variables = in_layout("indexed", np.random.default_rng(0))
    with pytest.raises(InputError, match="conflicting duplicates"):
        read(write(variables | {"time": ("obs", np.zeros(7), DAYS)}))
    with pytest.raises(InputError, match="Count them from 0"):
        read(write(variables | {"whose": ("obs", variables["whose"][1] + 1, variables["whose"][2])}))
    write({"time": ("time", [0, 1, 2], DAYS), "y": ("time s", SERIES, {})})
    with pytest.raises(InputError, match="Name them lon and lat"):
        read("y.nc", stations="y.nc")


def test_a_group_sees_the_coordinates_above_it():
    write({"time": ("time", [1, 0], DAYS), "station": ("station", ["p", "q"], {})})
    with netCDF4.Dataset("y.nc", "a") as file:
        file.createGroup("air").createVariable("t", "f4", ("station", "time"))[:] = [[3, 1], [4, 2]]
    assert read("y.nc:air/t")[2].tolist() == [[1, 2], [3, 4]]


def test_a_result_serves_as_input():
    result = run(case_of(np.array([[1.0, 2], [3, 4]])), "out")
    np.testing.assert_array_equal(read("out/result.h5:mean")[2], result.mean)
