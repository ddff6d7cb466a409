"""The sections of a case file, and the keys of those that have no file of their own."""

from numbers import Integral, Real
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from dkf_mpi.case.keys.baseline import BaselineSection
from dkf_mpi.case.keys.covariance import CovarianceSection, InitialSection
from dkf_mpi.case.keys.locality import LocalitySection
from dkf_mpi.case.keys.model import FieldTables, Formula, Function, FunctionKeys, MeshSource, Model
from dkf_mpi.case.keys.output import Output
from dkf_mpi.case.keys.section import Count, Listed, NonNegative, Positive, Section, Source, Whole
from dkf_mpi.case.keys.targeting import TargetingSection
from dkf_mpi.filters.registry import METHODS


class Columns(Section):
    """How a table of readings is laid out."""

    time_column: Annotated[list[str], Field(min_length=1, max_length=6), Listed] | None = None
    station_column: str | None = None
    value_column: str | None = None
    instrument_column: str | None = None
    where: dict[str, Annotated[list[str | int], Field(min_length=1), Listed]] | None = None
    columns: Annotated[list[str | int], Field(min_length=1), Listed] | None = None
    time_step: Positive | Literal["row"] | str | None = None


class ProcessNoise(CovarianceSection):
    fields: FieldTables = {}

    @model_validator(mode="after")
    def _one_spelling(self) -> Self:
        """With tables, each field's keys are checked when it is read."""
        return self if self.fields else super()._one_spelling()  # type: ignore[operator]


class Initial(ProcessNoise, InitialSection):
    pass


class Observations(CovarianceSection, Columns, FunctionKeys):
    function: Function | None = None
    H: Source = None
    stations: Source = None
    integrals: Annotated[list[Formula], Field(min_length=1), Listed] | None = None
    fraction: Annotated[float, Field(gt=0, le=1)] | None = None
    field: Annotated[list[str], Field(min_length=1), Listed] | None = None
    values: Source = None
    missing: Annotated[list[float | str], Listed] = []
    genuine: Annotated[list[float], Listed] = []
    gate: Annotated[float, Field(ge=1)] | None = None
    window: Positive | str | None = None

    @property
    def are_scattered(self) -> bool:
        """Whether the readings carry their own places."""
        sensors = self.H, self.stations, self.integrals, self.fraction, self.pattern
        return self.values is not None and all(each is None for each in sensors)

    @model_validator(mode="after")
    def _one_spelling(self) -> Self:
        if not self.are_scattered:
            if self.window is not None:
                raise ValueError("window goes with readings that carry their places: values, with no sensors named")
            return super()._one_spelling()  # type: ignore[operator]
        foreign = CovarianceSection.model_fields.keys() - {"variance"} | {"columns", "instrument_column"}
        for key in sorted(key for key in foreign & self.model_fields_set if getattr(self, key) is not None):
            raise ValueError(f"{key} does not go with readings that carry their places; leave it out, or name sensors")
        if self.window is not None and self.time_step is not None:
            raise ValueError("give either window or time_step")
        if len(self.field or ()) > 1:
            raise ValueError("give one field, or a column named field in the table of readings")
        return self

    @model_validator(mode="after")
    def _one_network(self) -> Self:
        placed = self.stations is not None or self.integrals is not None
        if self.function is None and self.model_fields_set & FunctionKeys.model_fields.keys():
            raise ValueError("pattern, jacobian, local and parameters belong to a function; give one")
        if self.function is not None and (
            self.H is not None or self.fraction is not None or placed == (self.pattern is not None)
        ):
            raise ValueError("a function needs either pattern or stations, to tell the states that each sensor reads")
        if self.are_scattered:
            return self
        if (self.H is not None) + (self.fraction is not None) + (self.pattern is not None) + placed != 1:
            raise ValueError("give the sensors in one way: H, fraction, or stations and integrals")
        if self.field is not None and self.stations is None and self.fraction is None:
            raise ValueError("field goes with stations or fraction; H has a column for each state of every field")
        if self.modes is not None:
            raise ValueError("modes belong to the states; give factor")
        return self


class Validation(Section):
    stations: Annotated[list[str | int], Field(min_length=1), Listed] | None = None
    fraction: Annotated[float, Field(gt=0, lt=1)] | None = None
    seed: Whole = 1

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.stations is None) == (self.fraction is None):
            raise ValueError("give either stations, the ids to withhold, or a fraction")
        return self


class Twin(Section):
    steps: Count = 100
    seed: Whole = 1
    dropout: Annotated[float, Field(ge=0, le=1)] = 0.0


class GeneratedNetwork(Section):
    kind: Literal["ring", "lattice", "erdos-renyi", "radius"]
    reach: Count = 1
    shape: Annotated[list[Count], Listed] = []
    edges: Whole = 0
    seed: Whole = 1
    radius: NonNegative = 0.0
    wrap: bool | None = None

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        kinds = {
            "ring": ["reach"],
            "lattice": ["shape"],
            "erdos-renyi": ["edges", "seed"],
            "radius": ["radius", "wrap"],
        }
        keys = kinds[self.kind]
        given = self.model_fields_set - {"kind"}
        if given - set(keys) or not (self.kind == "ring" or keys[0] in given):
            raise ValueError(f'a network of kind "{self.kind}" takes {" and ".join(keys)}')
        return self


NetworkSource = Annotated[
    Annotated[GeneratedNetwork, Tag("table")] | Annotated[Source, Tag("edge list")],
    Discriminator(lambda value: "table" if isinstance(value, dict | GeneratedNetwork) else "edge list"),
]


def _known_method(name: str) -> str:
    name = name.strip().lower()
    if name != "auto" and name not in METHODS:
        raise ValueError(f"there is no method {name!r}; choose from auto, {', '.join(METHODS)}")
    return name


def _positive_if_counted(subsystems: Source) -> Source:
    if not isinstance(subsystems, Real):
        return subsystems
    if isinstance(subsystems, bool) or not isinstance(subsystems, Integral) or subsystems < 1:
        raise ValueError('give a whole number from 1 on, "sensors", or a table with the columns sensor,subsystem')
    return int(subsystems)


class FilterSection(Section):
    method: Annotated[str, AfterValidator(_known_method)] = "auto"
    # banded
    bandwidth: Whole | None = None
    ordering: Literal["auto", "rcm", "given"] = "auto"
    subsystems: Annotated[Source, AfterValidator(_positive_if_counted)] = None
    inversion: Literal["schur", "dici", "dici-or", "jor"] = "schur"
    relaxation: Annotated[float, Field(gt=0, lt=2)] | None = None
    iterations: Count | None = None
    max_iterations: Count = 50_000
    tolerance: Positive = 1e-10
    fusion: Literal["direct", "averaging"] = "direct"
    # tiled
    levels: Count | None = None
    tile: Count | None = None
    partition: Literal["parallel", "serial"] | None = None
    patch: Count | None = None
    collar: Whole | None = None
    halo: Whole | None = None
    ring: Count | None = None
    block: Annotated[int, Field(ge=2, lt=2**31)] | None = None
    # reduced
    basis: Source = None
    coarse_mesh: MeshSource | None = None
    inner_product: Source = None
    stationary: bool = False
    rank: Count | None = None
    # consensus
    network: NetworkSource = None
    agents: Source = None
    trials: Annotated[int, Field(ge=2, lt=2**31)] | None = None
    # ensemble
    members: Annotated[int, Field(ge=2, lt=2**31)] = 40
    inflation: Annotated[float, Field(ge=1, le=10)] = 1.0
    localization: Positive | None = None
    rotate: bool | None = None
    seed: Whole = 1
    # reduced and consensus
    gains: str | Path | None = None


class Tables(Section):
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    date_format: str | None = None
    time_zone: str | None = None
    first_year: Annotated[int, Field(ge=1000, le=9000)] | None = None


class Settings(Section):
    model: Annotated[Model, Field(discriminator="kind")]
    process_noise: ProcessNoise
    initial: Initial
    observations: Observations
    baseline: BaselineSection | None = None
    validation: Validation | None = None
    twin: Twin | None = None
    filter: FilterSection = FilterSection()
    output: Output = Output()
    tables: Tables = Tables()
    locality: LocalitySection = LocalitySection()
    targeting: TargetingSection | None = None


class TargetingCase(Section):
    targeting: TargetingSection
    tables: Tables = Tables()
