"""Writes a made-up network of weather stations, and two years of their daily temperatures in °C."""

from pathlib import Path

import numpy as np

rng, count, here = np.random.default_rng(4), 40, Path(__file__).parent
lon, lat = rng.uniform(2, 14, count), rng.uniform(45, 53, count)
days = np.arange("2021-01-01", "2023-01-01", dtype="datetime64[D]")

km = np.column_stack([73 * lon, 111 * lat])
r = np.sqrt(3) * np.linalg.norm(km[:, None] - km, axis=2) / 400
root, weather, rows = np.linalg.cholesky(6 * (1 + r) * np.exp(-r)), np.zeros(count), []
for day in range(len(days)):
    weather = 0.8 * weather + root @ rng.normal(size=count)
    season = 14 - 0.7 * (lat - 49) - (8 + 0.2 * lon) * np.cos(2 * np.pi * (day - 20) / 365.25)
    rows.append(season + weather + 0.7 * rng.normal(size=count))

# The usual flaws: gaps under a fill value, a station without data, and an absent week.
values = np.where(rng.random((len(days), count)) < 0.04, -9999, np.round(rows, 1))
values[:, 17] = -9999
ids = [f"W{number:02}" for number in range(count)]
table = [",".join([str(day), *(f"{value:g}" for value in row)]) for day, row in zip(days, values, strict=True)]
(here / "readings.csv").write_text("\n".join([",".join(["date", *ids]), *table[:500], *table[507:], ""]))
places = [f"{name},{x:.3f},{y:.3f}" for name, x, y in zip(ids, lon, lat, strict=True)]
(here / "stations.csv").write_text("\n".join(["id,lon,lat", *places, ""]))
