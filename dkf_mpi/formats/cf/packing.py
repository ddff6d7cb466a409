"""Packed values, and the three ways to mark a gap: a stated fill, netCDF's default one, and a valid range."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dkf_mpi.arrays import Array, Flags

_MARKS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
CF_ATTRIBUTES = (*_MARKS, "scale_factor", "add_offset", "_Unsigned")
#: What netCDF leaves where nothing was written; bytes need all their values.
#: netCDF4 has this table, but its HDF5 is kept out of the ranks.
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767}
_UNWRITTEN |= {"u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -(2**63) + 2, "u8": 2**64 - 2}


def unpacked(values: Array, attributes: Mapping[str, Any], encoding: Mapping[str, Any] | None = None) -> Array:
    """In physical units, with NaN for what is missing.

    `encoding` tells how values that xarray has unpacked already were stored. It heeds only a stated fill.
    """
    import xarray

    if values.dtype.kind not in "iuf":
        return values
    encoding = encoding or {}
    given = {key: _number(attributes[key]) for key in CF_ATTRIBUTES if key in attributes}
    kind = np.dtype(encoding.get("dtype", values.dtype))
    if kind.kind == "f":  # a mark in double precision would match no value in single
        given = {key: each if key not in _MARKS else _as_stored(each, kind) for key, each in given.items()}
    stored = values
    if "scale_factor" in encoding or "add_offset" in encoding:
        stored = (values.astype(float) - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        stored = np.round(stored) if kind.kind in "iu" else stored
    if given:
        with warnings.catch_warnings(action="ignore"):  # of several fill values
            variable = xarray.Variable("entry", values.ravel(), given)
            values = xarray.decode_cf(xarray.Dataset({"v": variable}))["v"].to_numpy().reshape(values.shape)
    facts = {**encoding, **given}
    gaps = _unwritten(stored, kind, facts) | _invalid(stored, values, kind, facts)
    if kind.kind == "f" and encoding.get("missing_value") is not None:
        gaps |= np.isin(stored, _as_stored(_number(encoding["missing_value"]), kind))
    return np.where(gaps, np.nan, values) if gaps.any() else values


def _number(attribute: Any) -> Any:
    """Some programs write a fill value as text."""
    value = np.squeeze(attribute)[()]
    if not isinstance(value, str | bytes):
        return value
    text = value.decode() if isinstance(value, bytes) else value
    try:
        return np.squeeze([float(part) for part in text.replace(",", " ").split() or [""]])[()]
    except ValueError:
        return text


def _as_stored(mark: Any, kind: np.dtype) -> Any:
    with np.errstate(over="ignore"):
        return mark if isinstance(mark, str) else np.asarray(mark).astype(kind)[()]


def _unwritten(stored: Array, kind: np.dtype, facts: Mapping[str, Any]) -> Flags:
    stated = kind.kind != "f" and facts.get("_FillValue") is not None
    if stated or "_Unsigned" in facts or kind.str[1:] not in _UNWRITTEN:
        return np.zeros(stored.shape, bool)
    return stored == _UNWRITTEN[kind.str[1:]]


def _invalid(stored: Array, values: Array, kind: np.dtype, facts: Mapping[str, Any]) -> Flags:
    low, high = facts.get("valid_range", (facts.get("valid_min", -np.inf), facts.get("valid_max", np.inf)))
    if kind.kind != "f" and _are_physical(low, high, kind, facts):
        stored = values
    elif kind.kind == "i" and str(facts.get("_Unsigned")).lower() == "true":
        turn = 2.0 ** (8 * kind.itemsize)
        stored = stored.astype(float) % turn
        low, high = (float(limit) % turn if np.isfinite(limit) else limit for limit in (low, high))
    return (stored < low) | (stored > high)


def _are_physical(low: float, high: float, kind: np.dtype, facts: Mapping[str, Any]) -> bool:
    """Limits should be in the stored units, but many packed files give them, as floats, in the physical ones.

    Not so if they would then be wider than all that can be stored.
    """
    floats = any(np.result_type(facts[key]).kind == "f" for key in facts if key.startswith("valid"))
    storable = 2.0 ** (8 * kind.itemsize) * abs(facts.get("scale_factor", 1))
    return floats and not 1.01 * storable < high - low < 2.0 ** (8 * kind.itemsize)
