"""Labels decide: ids, names of axes and coordinates are matched, from files and from objects, in runs and by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import dense
from support.commands import called, facts, write_case

from dkf_mpi import Filter, InputError, OnlineFilter, run
from dkf_mpi.case.document import Document
from dkf_mpi.case.load import load_case, with_parameters
from dkf_mpi.parallel.team import Team

NAN = np.nan
STATES = ["north", "east", "south", "west"]
SENSORS = ["b", "c", "a"]
INPUTS = ["rain", "pump"]
DAYS = pd.date_range("2024-03-01", periods=4)
seeds = st.integers(0, 2**32)


def walk(**sections):
    """Two independent random walks, each with its sensor. A key that is None is left out."""
    case = {
        "model": {"F": np.eye(2)},
        "process_noise": {"variance": 1.0},
        "initial": {"variance": 1.0},
        "observations": {"H": np.eye(2), "variance": 1.0},
    }
    return {name: case.get(name, {}) | sections.get(name, {}) for name in case | sections}


def at_stations(**keys):
    stations = pd.DataFrame({"x": [0.0, 1.0]}, ["west", "east"])
    return walk(model={"F": None, "kind": "grid", "shape": [2]}, observations={"H": None, "stations": stations} | keys)


def loaded(case):
    return load_case(Document.read(case), Team())


def rows(series):
    return np.array([series.row(step, np.arange(series.width)) for step in range(series.steps)])


def saved(table, name):
    table.to_csv(name + ".csv")
    return name + ".csv"


def as_xarray(table, _name):
    axes = ["time" if isinstance(axis, pd.DatetimeIndex) else f"axis{at}" for at, axis in enumerate(table.axes)]
    return xr.DataArray(table.to_numpy(), [axis.to_numpy() for axis in table.axes], axes)


def as_netcdf(table, name):
    as_xarray(table, name).rename("numbers").to_netcdf(name + ".nc", engine="scipy")
    return name + ".nc"


@pytest.mark.parametrize("form", [lambda table, _: table, saved, as_xarray, as_netcdf])
@settings(max_examples=4)
@given(seeds)
def test_shuffling_labelled_rows_and_columns_changes_nothing(form, seed):
    rng = np.random.default_rng(seed)
    G, L = rng.normal(size=(4, 4)), rng.normal(size=(3, 3))
    system = {"F": rng.normal(size=(4, 4)) / 2, "B": rng.normal(size=(4, 2)), "u": rng.normal(size=(4, 2))}
    system |= {"Q": G @ G.T, "S": np.diag(rng.uniform(1, 2, 4)), "mean": rng.normal(size=4)}
    system |= {"H": rng.normal(size=(3, 4)), "R": L @ L.T + np.eye(3), "y": rng.normal(size=(4, 3))}

    def shuffled(name, values, *labels):
        table = (pd.Series if len(labels) == 1 else pd.DataFrame)(values, *labels)
        return form(table.iloc[tuple(rng.permutation(size) for size in table.shape)], name)

    case = {
        "model": {
            "coordinates": form(pd.DataFrame({"x": np.arange(4.0)}, STATES), "places"),
            "F": shuffled("F", system["F"], STATES, STATES),
            "B": shuffled("B", system["B"], STATES, INPUTS),
            "inputs": shuffled("u", system["u"], DAYS, INPUTS),
        },
        "process_noise": {"factor": shuffled("G", G, STATES, list("pqrs")), "variance": 1.0},
        "initial": {
            "mean": shuffled("mean", system["mean"], STATES),
            "variance": shuffled("S", system["S"].diagonal(), STATES),
        },
        "observations": {
            "H": shuffled("H", system["H"], SENSORS, STATES),
            "matrix": shuffled("R", system["R"], SENSORS, SENSORS),
            "values": shuffled("y", system["y"], DAYS, SENSORS),
        },
    }
    result, expected = run(case), dense.kalman(**system)
    np.testing.assert_allclose([result.mean, result.variance], [expected.mean, expected.variance], atol=1e-9)


GLOBE = {"F": None, "kind": "grid", "lonlat": True, "shape": [4, 3], "origin": [-1.0, 50.0], "spacing": 0.5}
LON, LAT = -1 + 0.5 * np.arange(4), 50 + 0.5 * np.arange(3)
FIELD = xr.DataArray(100 * LON[:, None] + LAT, {"lon": LON, "lat": LAT}, name="field")


def on_grid(model=GLOBE, **sections):
    return walk(**{"model": model, "observations": {"H": None, "fraction": 1.0}} | sections)


@settings(max_examples=12)
@given(seeds, st.booleans())
def test_shuffling_a_fields_axes_changes_nothing(seed, from_file):
    rng = np.random.default_rng(seed)

    def shuffled(field, name):
        field = field.isel({axis: rng.permutation(size) for axis, size in field.sizes.items()})
        field = field.assign_coords(lon=(field.lon % rng.choice([360, -360])).astype("f4"))
        field = field.expand_dims(level=[850]).transpose(*rng.permutation([*field.dims, "level"]))
        field = field.rename({"lat": rng.choice(["Latitude", "nav_lat"]).item()})
        return field if not from_file else field.to_netcdf(name, engine="scipy") or name

    sea = FIELD % 1 == 0
    readings = FIELD + xr.DataArray([0, 1], {"time": DAYS[:2]})
    case = loaded(
        on_grid(
            GLOBE | {"mask": shuffled(sea.astype("i1"), "mask.nc")},
            initial={"mean": shuffled(FIELD.where(sea), "mean.nc")},
            observations={"H": np.eye(8)[::-2], "values": shuffled(readings.rename("y"), "y.nc")},
        )
    )
    expected = FIELD.values[sea.values]
    np.testing.assert_array_equal(case.system.initial.mean, expected)
    np.testing.assert_array_equal(rows(case.values), [expected[::-2], expected[::-2] + 1])


@pytest.mark.parametrize(
    "mean",
    [
        FIELD.reindex(lon=np.arange(-3, 3, 0.5)),
        FIELD.to_dataset(),
        FIELD.T.to_pandas()[::-1],
        FIELD.T.to_series(),
        FIELD.T.to_dataframe().reset_index(),
        FIELD.T.to_dataframe().reset_index().rename(columns={"lat": "decimalLatitude", "lon": "decimalLongitude"}),
        FIELD.T.drop_vars(["lon", "lat"]),
        xr.DataArray(
            FIELD.values.T,
            {name: (("j", "i"), each.broadcast_like(FIELD).values.T) for name, each in FIELD.coords.items()},
            ("j", "i"),
        ),
    ],
    ids=["larger", "dataset", "pivoted", "stacked", "table", "longer names", "bare axes", "curvilinear"],
)
def test_a_field_in_its_many_forms(mean):
    np.testing.assert_array_equal(loaded(on_grid(initial={"mean": mean})).system.initial.mean, FIELD.values.ravel())


@pytest.mark.parametrize(
    ("across", "up"), [("xc", "yc"), ("rlon", "rlat"), ("west_east", "south_north"), ("col", "row"), ("x_m", "y_m")]
)
def test_axes_under_other_names(across, up):
    field = FIELD.T[::-1].rename(lon=across, lat=up)
    for mean in (field, field.to_pandas(), saved(field.to_pandas(), "mean")):
        assert loaded(on_grid(initial={"mean": mean})).system.initial.mean.tolist() == FIELD.values.ravel().tolist()


def test_numbers_along_nameless_axes_that_are_no_coordinates(caplog):
    mean = loaded(on_grid(initial={"mean": pd.DataFrame(FIELD.values, LON + 7, LAT)})).system.initial.mean
    assert mean.tolist() == FIELD.values.ravel().tolist() and "Name the axes" in caplog.text


def test_a_field_elsewhere_is_refused_until_the_grid_is_moved():
    with pytest.raises(InputError, match=r"initial.mean: it has no entry at \(-0.75, 50\).*move the model"):
        loaded(on_grid(GLOBE | {"origin": [-0.75, 50.0]}, initial={"mean": FIELD}))
    with pytest.raises(InputError, match="do not pair off"):
        loaded(on_grid(initial={"mean": FIELD.expand_dims(time=DAYS)}))
    with pytest.raises(InputError, match="4 along y, 3 along x, but the grid is 4 × 3"):
        loaded(on_grid(initial={"mean": xr.DataArray(FIELD.values, dims=("y", "x"))}))


def test_a_grid_without_a_place_goes_by_the_names_of_the_axes(caplog):
    plain = {"F": None, "kind": "grid", "shape": [4, 3]}
    mean = loaded(on_grid(plain, initial={"mean": FIELD.T[::-1]})).system.initial.mean
    assert mean.tolist() == FIELD.values.ravel().tolist() and "rising order" in caplog.text
    mean = loaded(on_grid(plain | {"shape": [3, 4]}, initial={"mean": FIELD.T})).system.initial.mean
    assert mean.tolist() == FIELD.values.T.ravel().tolist() and "as they are stored" in caplog.text


@pytest.mark.parametrize("sensors", [{"fraction": 1.0}, {"H": np.eye(12)}, {"stations": FIELD.T}])
def test_gridded_readings_land_on_their_cells(sensors):
    values = FIELD.T[::-1].expand_dims(time=DAYS[:1])
    keys = {"H": None, "values": values, "variance": 1e-9} | sensors
    np.testing.assert_allclose(run(on_grid(observations=keys)).mean[0], FIELD.values.ravel(), 1e-6)


def test_readings_without_places_are_not_scattered_silently(caplog):
    nameless = xr.DataArray(FIELD.values[None], dims=("time", "a", "b"))
    with pytest.raises(InputError, match=r"fraction scatters the sensors\. Give H"):
        loaded(on_grid(observations={"H": None, "fraction": 1.0, "values": nameless}))
    assert rows(loaded(on_grid(observations={"H": np.eye(12), "values": nameless})).values).ravel()[1] == FIELD[0, 1]
    loaded(on_grid(observations={"H": None, "fraction": 1.0, "values": FIELD.values.reshape(1, -1)}))
    assert "suits only values that simulate drew" in caplog.text


@pytest.mark.parametrize("sensors", [{"H": np.eye(4)}, {"H": np.eye(4)[::-1]}, {"H": None, "fraction": 1.0}])
def test_sensors_may_go_by_the_ids_of_the_states_that_they_read(sensors):
    model = {"F": pd.DataFrame(np.eye(4), STATES, STATES)}
    row = pd.Series([0.0, 2, 4, 6], STATES).sort_index()
    by_hand = Filter(walk(model=model, observations=sensors))
    by_hand.update(row)
    result = run(walk(model=model, observations=sensors | {"values": saved(row.to_frame().T, "y")}))
    np.testing.assert_allclose([by_hand.mean, result.mean[0]], [[0, 1, 2, 3]] * 2)


def test_a_field_without_a_time_is_one_step():
    case = loaded(on_grid(observations={"H": np.eye(12), "values": FIELD.T}))
    assert rows(case.values).tolist() == [FIELD.values.ravel().tolist()]


def test_a_matrix_is_turned_by_the_names_of_its_axes():
    H = np.arange(24.0).reshape(2, 12)
    for given_H in (
        xr.DataArray(H, dims=("y", "x")),
        xr.DataArray(H.T, dims=("state", "sensor")),
        xr.DataArray(H.reshape(2, 4, 3), FIELD.coords, ("sensor", "lon", "lat")).T[::-1],
    ):
        found = loaded(on_grid(observations={"H": given_H})).system.model.H
        np.testing.assert_array_equal(found.rows(np.arange(2)).toarray(), H)


@pytest.mark.parametrize(
    "text",
    [
        "id,mean\neast,2\nwest,0\n",
        "mean,Station\n2,EAST\n0,west\n",
        "east,2\nwest,0\n",
        "east,west\n2,0\n",
        "id,variance,mean\neast,9,2\nwest,9,0\n",
        "mean,unit,where\n2,K,east\n0,K,west\n",
        "height,code,mean\n5,east,2\n6,west,0\n",
        "x,value\n1,2\n0,0\n",
        "node,value\n0,0\n1,2\n",
    ],
)
def test_a_table_of_means(text):
    Path("mean.csv").write_text(text)
    case = walk(model={"coordinates": {"id": ["west", "east"], "x": [0, 1]}}, initial={"mean": "mean.csv"})
    assert loaded(case).system.initial.mean.tolist() == [0, 2]


@pytest.mark.parametrize("text", ["variance,wmo\n2,5\n1,17\n", "name,wmo,height,variance\nPier,5,0,2\nMill,17,0,1\n"])
def test_numbers_as_ids_in_any_column(text):
    case = at_stations(stations=pd.DataFrame({"id": [17, 5], "x": [0, 1]}), variance="noise.csv")
    Path("noise.csv").write_text(text.replace("variance", "sd").replace("height,", "").replace(",0,", ","))
    with pytest.raises(InputError, match="Square that"):
        loaded(case)
    Path("noise.csv").write_text(text)
    assert loaded(case).system.model.R.variance.tolist() == [1, 2]


def test_the_readings_name_the_sensors_for_their_variances():
    Path("y.csv").write_text("time,a,b\n0,1,1\n")
    Path("noise.csv").write_text("id,variance\nb,3\na,1\n")
    case = walk(observations={"values": "y.csv", "variance": "noise.csv"})
    np.testing.assert_allclose(run(case).variance[0], [1 / 2, 3 / 4])
    refitted = with_parameters(loaded(case), Document.read(case))
    assert refitted.system.model.R.variance.tolist() == [1, 3]


NAMED = pd.DataFrame([[0.5, 0.1], [0.0, 0.9]], ["u", "U"], ["u", "U"])


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (pd.Series({"u": 1, "v": 2}), "no entry for U, and one for v instead"),
        (pd.Series({"p": 1, "q": 2}), "p, q are not the ids of the states in model.F"),
        (pd.Series({"u": 1, "U": 2, "w": 3}), "w: not among the states"),
        (pd.Series([1, 2, 3], ["u", "U", "U"]), "'U' occurs twice"),
        (np.ma.masked_equal([1, 2], 2), "nan at index 1"),
    ],
)
def test_a_mismatch_is_refused(mean, message):
    with pytest.raises(InputError, match=f"initial.mean: .*{message}"):
        loaded(walk(model={"F": NAMED}, initial={"mean": mean}))
    assert loaded(walk(model={"F": NAMED}, initial={"mean": {"U": 2, "u": 1}})).system.initial.mean.tolist() == [1, 2]


def test_ids_that_nothing_orders_must_agree(caplog):
    initial = {"mean": pd.Series({"p": 1, "q": 2}), "variance": pd.Series({"q": 4, "p": 3})}
    with pytest.raises(InputError, match=r"another order.*model\.coordinates"):
        loaded(walk(initial=initial))
    assert loaded(walk(initial={"mean": initial["mean"]})) and "nothing else names the states" in caplog.text
    case = walk(initial=initial, model={"coordinates": pd.DataFrame({"x": [0, 1]}, ["q", "p"])})
    assert loaded(case).system.initial.mean.tolist() == [2, 1]


def test_numbers_as_labels_and_labels_on_one_side():
    F = np.array([[0.5, 0.1], [0.0, 0.9]])
    Path("F.csv").write_text("east,west\n0.9,0\n0.1,0.5\n")
    places = pd.DataFrame({"x": [0, 1]}, ["west", "east"])
    for model in ({"F": pd.DataFrame(F).iloc[::-1]}, {"F": "F.csv", "coordinates": places}):
        case = loaded(walk(model=model, observations={"values": pd.DataFrame([[1, 2]]).iloc[:, ::-1]}))
        assert case.system.model.F.rows(np.arange(2)).toarray().tolist() == F.tolist()
        assert rows(case.values).tolist() == [[1, 2]]


WIDE = pd.DataFrame({"east": [10.0, NAN, 30.0], "west": [0.5, 2.0, 3.0]}, DAYS[[0, 1, 3]].rename("time"))
LONG = WIDE.rename_axis(columns="station").stack().rename("value")
FORMS = {
    "wide": WIDE,
    "turned": WIDE.T,
    "time column": WIDE.reset_index(),
    "text dates": WIDE.set_axis(WIDE.index.strftime("%d %b %Y").rename(None)),
    "periods": WIDE.to_period("D"),
    "zone": WIDE.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    "numbered": WIDE.set_axis([5, 6, 8]),
    "nullable": WIDE.astype("Float64"),
    "single": WIDE.astype("f4").reset_index(),
    "long": LONG.reset_index(),
    "stacked": LONG,
    "unnamed levels": LONG.rename_axis([None, None]),
    "records": WIDE.reset_index().to_dict("records"),
    "xarray": LONG.to_xarray().T,
    "dataset": LONG.to_xarray().to_dataset(),
}


@pytest.mark.parametrize("name", FORMS)
def test_readings_as_objects(name):
    found = loaded(at_stations(values=FORMS[name]))
    np.testing.assert_array_equal(rows(found.values), [[0.5, 10], [2, NAN], [NAN, NAN], [3, 30]])
    assert found.values.times.are_dates == (name != "numbered") and json.dumps(found.resolved())


@pytest.mark.slow
def test_one_frame_as_both_stations_and_readings_on_two_ranks(ranks):
    both = LONG.reset_index().assign(x=lambda frame: 1.0 * (frame["station"] == "east"))
    expected = run(at_stations(values=np.array([[0.5, 10], [2, NAN], [NAN, NAN], [3, 30]]))).mean
    np.testing.assert_allclose(ranks(2, run, at_stations(values=both, stations=both)).mean, expected)
    np.testing.assert_allclose(ranks(2, run, at_stations(values=WIDE)).mean, expected)


def test_columns_that_name_no_station_are_refused():
    with pytest.raises(InputError, match="p, q name no station"):
        loaded(at_stations(values=WIDE.set_axis(["p", "q"], axis=1)))
    assert rows(loaded(at_stations(values=pd.DataFrame([[1, 2]]))).values).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "stations",
    [
        pd.DataFrame({"lat": [51, 50], "height": [3, 4], "lon": [0, -1]}, ["east", "west"]),
        pd.DataFrame({"SITE_LATITUDE": [51, 50], "name": ["east", "west"], "SITE_LONGITUDE": [0, -1]}),
        pd.DataFrame({"gaugelat": [51, 50], "gaugelon": [0, -1]}, ["east", "west"]),
        xr.Dataset(coords={"site": ["east", "west"], "lat": ("site", [51, 50]), "lon": ("site", [0, -1])}),
        xr.DataArray([[51, 50], [0, -1]], {"axis": ["lat", "lon"], "site": ["east", "west"]}),
    ],
)
def test_stations_as_objects(stations):
    case = loaded(on_grid(observations={"H": None, "stations": stations, "values": WIDE[["west", "east"]]}))
    assert case.sensor_ids == ["east", "west"] and rows(case.values)[0].tolist() == [10, 0.5]
    assert case.system.model.H.rows(np.arange(2)).argmax(axis=1).tolist() == [8, 0]


def test_a_frames_columns_that_name_no_axis_go_by_order(caplog):
    case = on_grid(
        {"F": None, "kind": "grid", "shape": [4, 3]}, observations={"H": None, "stations": {"a": [1], "b": [2]}}
    )
    assert loaded(case).system.sensors == 1 and "a, b are taken, in that order" in caplog.text


GAPS = [
    [2.0, None],
    (2.0, pd.NA),
    [2, -9999],
    np.ma.masked_equal([2, 7], 7),
    [2.0, np.ma.masked],
    pd.Series({"east": NAN, "west": 2.0}),
    pd.Series({"west": 2.0}),
    {"east": -9999, "west": 2},
]


@pytest.mark.parametrize("row", GAPS)
def test_a_row_means_the_same_in_a_run_and_by_hand(row):
    case = at_stations(missing=[-9999])
    by_hand = Filter(case)
    by_hand.update(row)
    np.testing.assert_allclose([by_hand.mean, run(at_stations(missing=[-9999], values=[row])).mean[0]], [[1, 0]] * 2)


def test_stepping_by_hand_matches_labels():
    B = pd.DataFrame([[1.0, 0], [0, 10]], columns=INPUTS)
    by_hand = Filter(walk(model={"B": B}, observations={"missing": ["M"]}))
    by_hand.update(pd.Series({"a": 2.0, "b": 0.0}))
    by_hand.update(xr.DataArray([NAN, 1.0], {"sensor": ["b", "a"]}))
    by_hand.update({"b": "M", "a": "1"})
    by_hand.predict({"pump": 1.0, "rain": 2.0})
    np.testing.assert_allclose(by_hand.mean, [3, 10])
    for call, row, message in [("update", {"a": 1, "c": 2}, "no entry for b"), ("predict", {"rain": 1}, "no gaps")]:
        with pytest.raises(InputError, match=message):
            getattr(by_hand, call)(row)
    on_a_grid = Filter(on_grid(observations={"H": None, "fraction": 1.0, "variance": 1e-9}))
    on_a_grid.update(FIELD.T[::-1])
    np.testing.assert_allclose(on_a_grid.mean, FIELD.values.ravel(), 1e-6)


def test_the_online_stage_matches_labels():
    case = at_stations(values=WIDE[:2], missing=[-9999]) | {"filter": {"method": "reduced", "basis": np.eye(2)}}
    result = run(case, "out")
    online = OnlineFilter(result)
    np.testing.assert_allclose([online.step(row) for _, row in WIDE[:2].fillna(-9999).iterrows()], result.loglikelihood)


def test_inputs_that_start_earlier_go_by_their_times():
    inputs = pd.DataFrame({"u": [1.0, 2, 3, 4]}, DAYS)
    case = walk(
        model={"B": [1.0, 0], "inputs": inputs}, observations={"values": pd.DataFrame(NAN, DAYS[2:], SENSORS[:2])}
    )
    assert run(case).mean[1, 0] == 3


@settings(max_examples=3)
@given(seeds)
def test_shuffling_an_ensembles_variables_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    members = pd.DataFrame(rng.normal(size=(30, 4)) @ rng.normal(size=(4, 4)), columns=STATES)
    noise = pd.Series([0.1, 0.2, 0.3], STATES[:3])
    section = {"verification": [3], "count": 1, "coordinates": saved(pd.DataFrame({"x": range(4)}, STATES), "places")}
    section |= {"variance": saved(noise.iloc[rng.permutation(3)], "noise")}
    S = members.cov().to_numpy()
    expected = -0.5 * np.log(1 - S[3, :3] ** 2 / (S[3, 3] * (S.diagonal()[:3] + noise)))
    shuffled = members.iloc[:, rng.permutation(4)]
    for ensemble in (saved(shuffled, "members"), as_netcdf(shuffled.T, "members")):
        case = write_case(Path("case.toml"), {"targeting": section | {"ensemble": ensemble}})
        np.testing.assert_allclose(facts(called("target", case, "--json"))["map"]["information"], expected)


@settings(max_examples=8)
@given(seeds)
def test_a_singular_covariance_in_single_precision(seed):
    G = np.random.default_rng(seed).normal(size=(12, 3)).astype("f4")
    Q = (G * np.float32(0.7)) @ G.T
    found = loaded(on_grid(process_noise={"variance": None, "matrix": Q})).system.model.Q
    np.testing.assert_allclose(found.matrix.toarray(), Q, 2e-5, 1e-6)
    with pytest.raises(InputError, match="not positive"):
        loaded(on_grid(process_noise={"variance": None, "matrix": Q - np.diag(Q.diagonal() / 1000)}))
