"""What a user could do in place of dkf-mpi map.

Each peer takes the stations' places in km, their readings with a row a step, and the places that are wanted.
"""

from typing import Any

import numpy as np
from scipy.optimize import curve_fit
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

FITTED = 6000  # readings, on which GPBoost fits its kernel


def in_km(places: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes, on a plane."""
    return 111.2 * (places - places.mean(axis=0)) * [np.cos(np.radians(places[:, 1].mean())), 1]


def five_nearest(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Of those that report, by the inverse square of their distance."""
    estimate = np.full((len(values), len(wanted)), np.nan)
    for step, row in enumerate(values):
        if (seen := ~np.isnan(row)).any():
            distance, nearest = KDTree(known[seen]).query(wanted, range(1, min(5, seen.sum()) + 1))
            estimate[step] = np.average(row[seen][nearest], axis=1, weights=np.maximum(distance, 1e-6) ** -2)
    return estimate


def kriging(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """PyKrige's ordinary kriging. One variogram for all steps does better than one for each."""
    from pykrige.ok import OrdinaryKriging
    from pykrige.variogram_models import exponential_variogram_model

    def variogram(distance: np.ndarray, *numbers: float) -> np.ndarray:
        return exponential_variogram_model(numbers, distance)

    first, second = np.triu_indices(len(known), 1)
    halves = np.ma.masked_invalid((values[:, first] - values[:, second]) ** 2 / 2).mean(axis=0)
    distance, halves = pdist(known)[~np.ma.getmaskarray(halves)], halves.compressed()
    guess = halves.mean(), distance.mean(), halves.mean() / 10
    sill, reach, nugget = curve_fit(variogram, distance, halves, guess, sigma=distance, bounds=(0, np.inf))[0]
    numbers = {"psill": sill, "range": reach, "nugget": nugget}
    estimate = np.full((len(values), len(wanted)), np.nan)
    patterns, pattern_of = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    for number, seen in enumerate(patterns):
        if seen.sum() > 2:
            rows = values[np.ix_(pattern_of == number, seen)]
            model = OrdinaryKriging(*known[seen].T, rows[0], "exponential", numbers, nlags=1)
            estimate[pattern_of == number] = _kriged(model, rows, wanted)
    return estimate


def _kriged(model: Any, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Kriging is linear, so for many rows it is quicker to find each station's weights."""
    if len(rows) > rows.shape[1]:
        return rows @ _kriged(model, np.eye(rows.shape[1]), wanted)
    found = []
    for row in rows:
        model.Z = row
        found.append(model.execute("points", *wanted.T)[0])
    return np.array(found)


def gpboost(known: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A Gaussian process about each step's mean, with the likelier of two Matérn kernels; Vecchia's for an image."""
    from gpboost import GPModel

    level = np.ma.masked_invalid(values).mean(axis=1).filled(np.nan)[:, None]
    step, station = np.nonzero(~np.isnan(values))
    departures = (values - level)[step, station]
    options = {"cov_function": "matern_ard", "num_parallel_threads": 1}
    if len(values) == 1:
        options["gp_approx"] = "vecchia"
        some = np.random.default_rng(0).permutation(len(step))[: 3 * FITTED]
    else:
        some = np.flatnonzero(step % (len(step) // FITTED + 1) == 0)
    fits = []
    for shape in (0.5, 1.5):
        model = GPModel(gp_coords=known[station[some]], cluster_ids=step[some], cov_fct_shape=shape, **options)
        model.fit(departures[some])
        fits.append((model.get_current_neg_log_likelihood(), shape, np.ravel(model.get_cov_pars(format_pandas=False))))
    _, shape, numbers = min(fits, key=lambda fit: fit[0])
    model = GPModel(gp_coords=known[station], cluster_ids=step, cov_fct_shape=shape, **options)
    found = model.predict(
        y=departures,
        gp_coords_pred=np.tile(wanted, (len(values), 1)),
        cluster_ids_pred=np.repeat(np.arange(len(values)), len(wanted)),
        cov_pars=numbers,
    )
    return found["mu"].reshape(len(values), -1) + level
