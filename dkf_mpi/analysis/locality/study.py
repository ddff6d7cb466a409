"""A [locality] section's figures, for one plant and along a sweep."""

from typing import Any

import numpy as np

from dkf_mpi.analysis.locality.plant import Plant
from dkf_mpi.analysis.locality.theory import Theory
from dkf_mpi.arrays import Array, Floats
from dkf_mpi.case.document import Document
from dkf_mpi.case.keys.locality import LocalityCase, LocalitySection
from dkf_mpi.errors import InputError

_SAMPLES = 201


def read_section(document: Document) -> LocalitySection:
    return document.validated(LocalityCase, {"locality": document.content.get("locality", {})}).locality


def swept(document: Document, section: LocalitySection) -> list[tuple[float, Theory]]:
    if section.sweep is None:
        return []
    key = section.sweep.key.removeprefix("locality.")
    theories = []
    for value in section.sweep.points():
        try:
            changed = document.setting(f"locality.{key}", int(value) if key == "order" else value)
            theories.append((value, Theory(Plant.of(read_section(changed)))))
        except InputError as error:
            raise InputError(f"locality.sweep, at {key} = {value:g}: {error}") from None
    return theories


def headline(theory: Theory) -> dict[str, Any]:
    return {
        "decay_rate": theory.decay_rate,
        "decentralized": theory.matching_constant is not None,
        "error_variance": theory.error_variance,
        "information_length": theory.information_length,
        "matching_constant": theory.matching_constant,
        "dirac": theory.dirac,
        "branch_points": _pairs(theory.branch_points),
        "poles": _pairs(theory.poles),
    }


def curves(theory: Theory, kernel: tuple[Floats, Floats] | None) -> dict[str, Any]:
    frequency = np.linspace(0, 4 * theory.scales[-1], _SAMPLES)
    symbols = {"frequency": frequency, "gain": theory.gain(frequency), "error": theory.error_spectrum(frequency)}
    found = {"symbols": {name: values.tolist() for name, values in symbols.items()}}
    if kernel is not None:
        x, gain = (values[: len(values) // 5 : len(values) // (5 * _SAMPLES)] for values in kernel)
        found["kernel"] = {"x": x.tolist(), "gain": gain.tolist()}
    return found


def plant_facts(section: LocalitySection, theory: Theory, sweep: list[tuple[float, Theory]]) -> dict[str, Any]:
    if section.radius and theory.kernel is None:
        raise InputError("locality.radius: this gain differentiates the measurements, so it has no kernel to cut off.")
    facts = (
        headline(theory)
        | curves(theory, theory.kernel)
        | {"cut_off": [theory.cut_off(radius) for radius in section.radius]}
    )
    if section.sweep is not None:
        facts["sweep"] = {
            "key": section.sweep.key,
            "points": [{"value": value} | headline(each) for value, each in sweep],
        }
    return facts


def _pairs(points: Array) -> list[list[float]]:
    return sorted([float(point.real), float(point.imag)] for point in points)
