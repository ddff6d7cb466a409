"""Tables of stations and readings as agencies publish them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.commands import assert_refused, called, write_case

from dkf_mpi import InputError, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case
from dkf_mpi.parallel.team import Team

WIDE = "date,7,8\n2024-03-01,1,2\n2024-03-02,3,4\n"
PLACES = "id,lon,lat\n7,10,50\n8,11,51.5\n"


def case_of(folder, stations, readings=None, /, **keys):
    """Without readings, the stations' table holds them."""
    (folder / "stations.csv").write_text(stations)
    (folder / "y.csv").write_text(readings or "")
    files = {
        "stations": str(folder / "stations.csv"),
        "values": str(folder / ("y.csv" if readings else "stations.csv")),
    }
    return {
        "model": {"kind": "grid", "bounds": "stations", "spacing": 0.5, "decay": 0.3},
        "process_noise": {"variance": 1.0, "kernel": "exponential", "length": 50.0},
        "initial": {"variance": 2.0},
        "observations": {"variance": 0.5} | files | keys,
    }


def loaded(case):
    return load_case(Document.read(case), Team())


def assert_two_stations(case, globe=True):
    case = loaded(case)
    points = case.stations.in_named_axes
    assert points.globe == globe
    np.testing.assert_allclose(points.places(np.arange(2)), [[10, 50], [11, 51.5]])
    assert [case.values.row(step, np.arange(case.system.sensors)).tolist() for step in range(case.steps)] == [
        [1, 2],
        [3, 4],
    ]
    return case


@pytest.mark.parametrize(
    "names",
    [
        *("SITE_LATITUDE,SITE_LONGITUDE", "Site Latitude,Site Longitude", "lat_dd,long_dd", "Lat.,Long."),
        *("decimalLatitude,decimalLongitude", "geoBreite,geoLaenge", "Geogr.Breite,Geogr.Länge", "stnlat,stnlon"),
        *("latitude_deg_N,longitude_deg_E", "LAT83,LON83", "Y_LAT,X_LONG", "Latitud,Longitud", "location.lat,loc.lng"),
        *("Latitude (degrees),Longitude (degrees)", "lat_decimal_degrees,lon_decimal_degrees", "radar_lat,radar_lon"),
        *("monitorlat,monitorlon", "Breite,Länge", "Y_WGS84,X_WGS84", "lattitude,longtitude"),
    ],
)
def test_coordinates_under_longer_names(tmp_path, caplog, names):
    assert_two_stations(case_of(tmp_path, f"id,district,{names},lat_error\n7,,50,10,1\n8,3,51.5,11,\n", WIDE))
    assert not caplog.text


@pytest.mark.parametrize("names", ["northing,easting", "UTM_Y,UTM_X", "y_km,x_km", "YCoord,XCoord", "N,E", "y,x"])
def test_plain_coordinates_under_longer_names(tmp_path, caplog, names):
    table = f"id,district,{names},height\n7,,50,10,1\n8,3,51.5,11,2\n"
    assert_two_stations(case_of(tmp_path, table, WIDE), globe=False)
    assert not caplog.text


@pytest.mark.parametrize(
    "table",
    [
        "id,lat,lon\n7,50N,10 E\n8,51°30'N,11°00′00″E\n",
        "id,lat_s,lon_west\n7,-50,350\n8,-51.5,349\n",
        "id,lat (degrees south),lon (degW)\n7,-50,350\n8,-51.5,349\n",
        "id,lat_deg,lat_min,lat_sec,lon_deg,lon_min\n7,50,0,0,10,0\n8,51,29,60,11,0\n",
        "id,lat,lon,lon_min,lon_max\n7,50,10,9,11\n8,51.5,11,10,12\n",
        "id,lat,N/S,lon,lon_hemisphere,wind\n7,50,N,350,West,S\n8,51.5,N,11,East,W\n",
        "id,lon,lat\n7,10,50\n8,11,51.5\n9,-999.0,-999.0\n10,unknown,unknown\n",
        "lat;lon;wmo\n50;10;7\n51,5;11;8\n",
        "row,name,lon,lat,code\n1,Pier,10,50,007\n2,Mill,11,51.5,008\n",
        "id,lon,lat\n7,10,50\n8,11,51.5\n9,,\n7,10,50\n",
        "X,Y,site,SITE_LATITUDE,SITE_LONGITUDE\n10,50,7,50,10\n11,51.5,8,51.5,11\n",
        'id,lon,lat,owner\n7,10,50,"a; b"\n8,11,51.5,"c; d"\n',
        "Stations_id geoBreite geoLaenge\n----------- --------- ---------\n00007 50.0 10.0\n00008 51.5 11.0\n",
        "#\nagency_cd\tsite_no\tlat_va\tlong_va\tdec_lat_va\tdec_long_va\n5s\t15s\t16s\t16s\t16s\t16s\n"
        "USGS\t07\t500000\t0100000\t50\t10\nUSGS\t08\t513000\t0110000\t51.5\t11\n",
    ],
)
def test_tables_of_stations(tmp_path, table):
    assert_two_stations(case_of(tmp_path, table, WIDE))


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("date,no,value", "2024-03-0{d},{s},{v}", {}),
        ("pm10,where,date,,QC flag,unused", "{v},{s},2024-03-0{d},,1,", {}),
        ("station,valid,tmpf", "{s},2024-03-0{d} 06:00,{v}", {}),
        ("row,station,sampled,value", "{v},{s},2024-03-0{d},{v}", {}),
        ("id,date,station,value", "{v},2024-03-0{d},{s},{v}", {}),
        ("date,sensor,site,value", "2024-03-0{d},7,{s},{v}", {}),
        ("STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor", "   {s};202403010{d};  3;  {v}.0;eor", {}),
        ("agency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\t1_00060_cd", "USGS\t0{s}\t2024-03-01 0{d}:00\tEST\t{v}\tP", {}),
        (
            "Countrycode,AirQualityStation,SamplingPoint,Concentration,DatetimeEnd,DatetimeBegin,Validity",
            "DE,{s},SPO.{s},{v},2024-04-01 00:00:00 +01:00,2024-03-0{d} 00:00:00 +01:00,1",
            {},
        ),
        (
            "ID,DATE,ELEMENT,DATA_VALUE",
            "{s},2024030{d},TMAX,{v}\n{s},2024030{d},TMIN,0",
            {"where": {"element": "tmax"}},
        ),
    ],
)
def test_long_tables(tmp_path, caplog, header, row, keys):
    rows = [row.format(d=d, s=s, v=2 * d + s - 8) for s in (8, 7) for d in (1, 2)]
    assert_two_stations(case_of(tmp_path, PLACES, "\n".join([header, *rows]), **keys))
    assert not caplog.text


@pytest.mark.parametrize(
    ("header", "row", "keys"),
    [
        ("date,station,lon,lat,value", "2024-03-0{d},{s},{x},{y},{v}", {}),
        ("date,site,gaugelon,gaugelat,rain", "2024-03-0{d},{s},{x},{y},{v}", {}),
        ("date,no,lon,lat,tmax", "2024-03-0{d},{s},{x},{y},{v}", {}),
        ("id,date,sensor,site,lon,lat,value", "{v},2024-03-0{d},1,{s},{x},{y},{v}", {}),
        (
            '"STATION","NAME","LATITUDE","LONGITUDE","ELEVATION","DATE","TMAX","TMAX_ATTRIBUTES"',
            '"US{s}","PIER {s}, NY US","{y}","{x}","","2024-03-0{d}","{v}",",,7"',
            {},
        ),
        (
            "State Code,County Code,Site Num,POC,Latitude,Longitude,Datum,Date Local,Time Local,Date GMT,Time GMT,"
            "Sample Measurement,Date of Last Change",
            "01,00{s},0010,1,{y},{x},WGS84,2024-03-01,1{d}:00,2024-03-01,2{d}:00,{v},2024-06-01",
            {"value_column": "Sample Measurement"},
        ),
    ],
)
def test_one_file_for_stations_and_readings(tmp_path, caplog, header, row, keys):
    rows = [row.format(d=d, s=s, v=2 * d + s - 8, x=s + 3, y=1.5 * s + 39.5) for d in (1, 2) for s in (8, 7)]
    times = assert_two_stations(case_of(tmp_path, "\n".join([header, *rows]), **keys)).values.times
    assert not caplog.text and times.shown(times.values[0]) in ("2024-03-01", "2024-03-01T21:00:00")


def test_an_accent_may_stand_apart_from_its_letter(tmp_path):
    readings = "t,site,value\n0,Ko\u0308ln,1\n1,Köln,3\n0,8,2\n1,8,4\n"
    assert_two_stations(case_of(tmp_path, PLACES.replace("7", "Köln"), readings))


def test_flags_and_blank_columns_in_a_wide_table(tmp_path, caplog):
    readings = "8,8_flag,,when,7,day\n2,1,,2024-03-01,1,Fri\n4,0,,2024-03-02,3,Sat\n"
    assert_two_stations(case_of(tmp_path, PLACES, readings.replace("when", "date")))
    assert "8_flag, day name no station" in caplog.text


def test_a_shared_heading_settles_which_ids_are_meant(tmp_path, caplog):
    stations = "id,no,lon,lat\n8,7,10,50\n7,8,11,51.5\n"
    assert_two_stations(case_of(tmp_path, stations, "t,no,value\n0,7,1\n0,8,2\n1,7,3\n1,8,4\n"))
    assert not caplog.text
    loaded(case_of(tmp_path, stations, WIDE))
    assert "found in both id and no" in caplog.text


def test_the_states_take_no_stray_column_as_an_axis(tmp_path):
    def axes(name):
        (tmp_path / "nodes.csv").write_text(f"id,{name},x,y\na,5,0,1\n")
        case = case_of(tmp_path, "id,x,y\na,0,1\n", "t,a\n0,1\n", stations=None, H=[[1.0]])
        return loaded(case | {"model": {"F": [[1.0]], "coordinates": "nodes.csv"}}).system.geometry.coordinates.tolist()

    assert axes("district") == [[0, 1]] and axes("depth") == [[0, 1, 5]]


TWINS = "date,site,{},value\n2024-03-01,7,a,1\n2024-03-01,7,b,1.5\n2024-03-01,8,a,2\n2024-03-02,8,b,3\n"


@pytest.mark.parametrize("count", [1, 2])
def test_two_instruments_at_a_site_are_two_sensors(tmp_path, ranks, count):
    stations = "site,POC,lon,lat,variance\n7,b,10,50,0.1\n7,a,10,50,0.3\n8,a,11,51.5,\n"
    result = ranks(count, run, case_of(tmp_path, stations, TWINS.format("POC")))
    assert result.sensor_ids == ["7:a", "7:b", "8"]
    # One reading, weighted by the precisions, tells the same.
    pooled = run(case_of(tmp_path, "id,lon,lat,variance\n7,10,50,0.075\n8,11,51.5,\n", "t,7,8\n0,1.375,2\n1,,3\n"))
    np.testing.assert_allclose(result.mean, pooled.mean, atol=1e-9)
    np.testing.assert_allclose(result.variance, pooled.variance, atol=1e-9)


def test_a_station_stands_for_all_its_instruments(tmp_path):
    (tmp_path / "noise.csv").write_text("id,variance\n8,0.2\n7,0.1\n")
    case = case_of(tmp_path, PLACES, TWINS.format("instrument"), variance="noise.csv", columns=[8, 7])
    assert loaded(case).system.model.R.diagonal(np.arange(3)).tolist() == [0.1, 0.1, 0.2]
    assert loaded(case | {"validation": {"stations": [7]}}).roles.withheld.tolist() == [0, 1]
    for seed in range(4):
        assert loaded(case | {"validation": {"fraction": 0.4, "seed": seed}}).roles.withheld.tolist() in ([0, 1], [2])


@pytest.mark.parametrize(
    ("stations", "readings", "words", "remedy"),
    [
        (PLACES, TWINS.format("mast"), ["differ in mast", "instrument_column"], {"instrument_column": "mast"}),
        (PLACES, TWINS.format("kind"), ["line 2", "observations.where"], {"where": {"kind": "a"}}),
        (PLACES, "t,a,b,value\n0,7,8,1\n", ["a or b", "station_column"], {"station_column": "a"}),
        (PLACES, "t,7,9\n0,1,2\n", ["9 name no station"], {"columns": [7]}),
        (PLACES + "7,10.5,50\n", WIDE, ["'7' is at one place in line 2", "line 4"], None),
        ("id,lon,lat\n7,10,50\n8,11,\n", WIDE, ["line 3, column 3 (lat)", "missing"], None),
        ("id,lon,lat\n7,10,50\n8,-999,51\n", WIDE, ["line 3, column 2 (lon)", "missing"], None),
        ("id,place\nA,POINT(10 50)\nB,POINT(11 51)\n", WIDE, ["a cell of its own"], None),
        ("id,lon,lat\n7,10N,50E\n", WIDE, ["line 2, column 2", "10N"], None),
        ("id,lat_a,lat_b,site_lon\n7,1,2,3\n", WIDE, ["lat_a, lat_b", "id,lon,lat"], None),
    ],
)
def test_bad_tables_and_their_remedies(tmp_path, stations, readings, words, remedy):
    assert_refused(
        called("check", write_case(tmp_path / "case.toml", case_of(tmp_path, stations, readings))), 2, *words
    )
    if remedy:
        loaded(case_of(tmp_path, stations, readings, **remedy))


def test_several_quantities_in_one_table_are_pointed_out(tmp_path, caplog):
    readings = "t,site,parameter,value\n0,7,O3,1\n0,8,NO2,40\n"
    loaded(case_of(tmp_path, PLACES, readings))
    assert "holds O3, NO2" in caplog.text
    with pytest.raises(InputError, match="Choose from O3, NO2"):
        loaded(case_of(tmp_path, PLACES, readings, where={"parameter": "SO2"}))


@pytest.mark.slow
@settings(max_examples=18)
@given(
    seed=st.integers(0, 10**6),
    layout=st.sampled_from(["wide", "long", "one file"]),
    id_name=st.sampled_from(["id", "Site ID", "no"]),
    axes=st.sampled_from([("lon", "lat"), ("Site Longitude", "Site Latitude"), ("x", "y")]),
)
def test_shuffling_rows_and_columns_changes_nothing(tmp_path_factory, seed, layout, id_name, axes):
    rng = np.random.default_rng(seed)
    ids, days = ["101", "57", "3002"], [f"2024-03-0{day}" for day in (1, 2, 4)]
    places, values = rng.uniform(10, 11, (3, 2)).round(3), rng.normal(size=(3, 3)).round(2)
    stations = [[id_name, *axes, "district"], *([ids[s], *places[s], [4, "", 4][s]] for s in range(3))]
    readings = [["date", *ids], *([day, *row] for day, row in zip(days, values, strict=True))]
    if layout != "wide":
        cells = [(k, s, 1) for k in range(3) for s in range(3)] + [(1, 2, 2)]
        readings = [["date", "POC", "value", id_name, *axes]]
        readings += [[days[k], poc, values[k, s] * poc, ids[s], *places[s]] for k, s, poc in cells]

    def outcome(order):
        def text(table):
            columns = order(len(table[0]))
            return "\n".join(",".join(str(table[row][at]) for at in columns) for row in [0, *1 + order(len(table) - 1)])

        tables = [readings] if layout == "one file" else [stations, readings]
        result = run(case_of(tmp_path_factory.mktemp("tables"), *map(text, tables)))
        return np.hstack([result.mean, result.variance, result.loglikelihood[:, None]])

    np.testing.assert_allclose(outcome(rng.permutation), outcome(np.arange), atol=1e-9)
