"""The keys of [locality]."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dkf_mpi.case.keys.section import Listed, NonNegative, Positive, Section

Coefficients = Annotated[list[float], Field(min_length=1, max_length=17), Listed]  # lowest power first

_PLANT_KEYS = {"process_variance", "measurement_variance", "correlation_length", "diffusion"}
_KEYS = {
    None: {"dynamics", "process_spectrum", "measurement_spectrum"},
    "diffusion": _PLANT_KEYS,
    "even-order": _PLANT_KEYS | {"order"},
    "swift-hohenberg": _PLANT_KEYS | {"pattern_length"},
}


class Spectrum(Section):
    numerator: Coefficients = [1.0]
    denominator: Coefficients = [1.0]


class Sweep(Section):
    key: str
    values: Annotated[list[float], Field(max_length=1000)] = []
    start: float | None = None
    stop: float | None = None
    count: Annotated[int, Field(ge=2, le=1000)] = 41

    def points(self) -> list[float]:
        return self.values or np.linspace(self.start or 0, self.stop or 0, self.count).tolist()

    @model_validator(mode="after")
    def _one_range(self) -> Self:
        if [self.start, self.stop].count(None) != (2 if self.values else 0):
            raise ValueError("a sweep takes either values, or start and stop")
        return self


class LocalitySection(Section):
    # a plant by its polynomials
    dynamics: Coefficients | None = None
    process_spectrum: Spectrum = Spectrum()
    measurement_spectrum: Spectrum = Spectrum()
    # or by name
    plant: Literal["diffusion", "even-order", "swift-hohenberg"] | None = None
    diffusion: Positive = 1.0
    order: Annotated[int, Field(ge=2, le=16, multiple_of=2)] = 2
    pattern_length: Positive = 1.0
    process_variance: Positive = 1.0
    measurement_variance: Positive = 1.0
    correlation_length: NonNegative = 0.0

    radius: Annotated[list[NonNegative], Listed] = []
    sweep: Sweep | None = None
    # the targets for a filter case's widths
    excess: Positive = 0.01
    calibration: Positive = 0.03

    @property
    def has_plant(self) -> bool:
        return self.plant is not None or self.dynamics is not None

    def polynomials(self) -> tuple[list[float], Spectrum, Spectrum]:
        if self.dynamics is not None:
            return self.dynamics, self.process_spectrum, self.measurement_spectrum
        k = self.pattern_length**-2
        shape = [k * k, 0, -2 * k, 0, 1] if self.plant == "swift-hohenberg" else [0] * self.order + [1]
        measurement = Spectrum(numerator=[self.measurement_variance], denominator=[1, 0, self.correlation_length**2])
        return [-self.diffusion * value for value in shape], Spectrum(numerator=[self.process_variance]), measurement

    @model_validator(mode="after")
    def _keys_suit_the_plant(self) -> Self:
        given = self.model_fields_set - {"plant", "excess", "calibration"}
        if given and not self.has_plant:
            raise ValueError("give the plant, by name or as dynamics")
        if strays := sorted(given - _KEYS[self.plant] - {"radius", "sweep"}):
            raise ValueError(
                f"{strays[0]} does not go with " + (f'plant = "{self.plant}"' if self.plant else "dynamics")
            )
        return self


class LocalityCase(Section):
    locality: LocalitySection
