"""Draws the files of turning-plume.toml from its own model."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import dkf_mpi

HERE = Path(__file__).parent
SIDE = 31
STEPS = 180
DT = 20
axis = 100.0 * (np.arange(SIDE) - SIDE // 2)

frames = np.arange(0, 3601, 600)
heading = np.radians(frames / 20)[:, None, None] + np.zeros((SIDE, SIDE))
wind = {name: (("time", "y", "x"), 2.5 * part(heading)) for name, part in (("u", np.cos), ("v", np.sin))}
packing = {"dtype": "float32", "zlib": True}
xr.Dataset(wind, {"time": frames, "y": axis, "x": axis}).to_netcdf(
    HERE / "wind.nc", encoding=dict.fromkeys(wind, packing)
)
scipy.io.mmwrite(HERE / "stack.mtx", sp.coo_array(([1.0], ([SIDE**2 // 2], [0])), shape=(SIDE**2, 1)))
pd.DataFrame({"time": DT * np.arange(STEPS), "release": 15}).to_csv(HERE / "release.csv", index=False)

# A twin has no clock, so it takes a frame of the wind for each step.
case = tomllib.loads(HERE.with_suffix(".toml").read_text())
with xr.open_dataset(HERE / "wind.nc") as stored:
    at_steps = stored.astype(float).interp(time=DT * np.arange(STEPS))
files = {"velocity": [at_steps.u, at_steps.v], "B": HERE / "stack.mtx", "inputs": HERE / "release.csv"}
twin = {name: case[name] for name in ("process_noise", "initial")} | {
    "model": case["model"] | files,
    "observations": {"fraction": 0.01, "variance": 1.0},
    "twin": {"steps": STEPS},
    "filter": {"method": "ensemble", "members": 2},
}
truth = dkf_mpi.run(twin).truth

time = np.arange(0, DT * STEPS, DT // 4)
radius = 700 + 450 * np.sin(time / 97)
places = radius[:, None] * np.column_stack([np.cos(time / 45), np.sin(time / 45)])
field = RegularGridInterpolator((np.arange(STEPS), axis, axis), truth.reshape(STEPS, SIDE, SIDE))
rng = np.random.default_rng(1)
variance = rng.choice([0.01, 0.04], len(time))
value = field(np.column_stack([time // DT, places])) + np.sqrt(variance) * rng.normal(size=len(time))
columns = {"time": time, "x": places[:, 0].round(), "y": places[:, 1].round(), "value": value.round(2)}
pd.DataFrame(columns | {"variance": variance}).to_csv(HERE / "drone.csv", index=False)
