"""The keys of a case file, and the rules that need no other file."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from dkf_mpi.case.locality import LocalitySection
from dkf_mpi.case.section import Count, Interval, Listed, NonNegative, Positive, Section, Source, Whole
from dkf_mpi.case.targeting import TargetingSection

Formula = float | str  # in x, y and z
Share = Annotated[float, Field(ge=0, le=1)]


class ModelSection(Section):
    B: Source = None
    inputs: Source = None
    petsc: str = ""

    @model_validator(mode="after")
    def _inputs_need_a_matrix(self) -> Self:
        if self.inputs is not None and self.B is None:
            raise ValueError("inputs needs B, the matrix through which they drive the states")
        return self


class MatrixModel(ModelSection):
    kind: Literal["matrices"] = "matrices"
    F: Source = None
    E: Source = None
    A: Source = None
    dt: Positive | None = None
    theta: Share | None = None
    coordinates: Source = None

    @model_validator(mode="after")
    def _discrete_or_continuous(self) -> Self:
        if (self.F is None) == (self.A is None):
            raise ValueError("give either F, or A with dt" + ", not both" * (self.F is not None))
        if self.A is not None and self.dt is None:
            raise ValueError("A needs dt, the length of a step")
        if self.A is None and (self.dt is not None or self.theta is not None):
            raise ValueError("dt and theta go with A; F is a whole step already")
        return self


class GridModel(ModelSection):
    kind: Literal["grid"]
    shape: Annotated[list[Count], Field(min_length=1, max_length=3), Listed] | None = None
    origin: Annotated[list[float], Field(min_length=1), Listed] | None = None
    bounds: Annotated[list[Interval], Field(min_length=1, max_length=3)] | Literal["stations"] | None = None
    margin: NonNegative = 0.0
    lonlat: bool | None = None
    spacing: Annotated[list[Positive], Listed] = [1.0]
    dt: Positive = 1.0
    diffusion: Annotated[list[NonNegative], Listed] = [0.0]
    velocity: Annotated[list[float], Listed] = [0.0]
    decay: float = 0.0
    boundary: Literal["neumann", "dirichlet", "periodic"] = "neumann"
    theta: Share = 0.0
    mask: Source = None

    @model_validator(mode="after")
    def _one_size_and_place(self) -> Self:
        spaced = "spacing" in self.model_fields_set
        if self.shape is None and not (spaced and self.bounds is not None):
            raise ValueError('give shape; or spacing and bounds, which may be "stations"')
        if self.origin is not None and (self.bounds is not None or self.margin):
            raise ValueError("give either origin, or bounds and margin")
        if self.shape is not None and spaced and isinstance(self.bounds, list):
            raise ValueError("any two of shape, spacing and bounds fix the third; leave one out")
        return self


class BoxMesh(Section):
    interval: Interval | None = None
    rectangle: Annotated[list[Interval], Field(min_length=2, max_length=2)] | None = None
    box: Annotated[list[Interval], Field(min_length=3, max_length=3)] | None = None
    cells: Annotated[list[Count], Listed]

    @property
    def bounds(self) -> list[list[float]]:
        return self.rectangle or self.box or [self.interval or []]

    @property
    def counts(self) -> list[int]:
        return self.cells * (len(self.bounds) // len(self.cells))

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if [self.interval, self.rectangle, self.box].count(None) != 2:
            raise ValueError("give one of interval, rectangle and box")
        if len(self.cells) not in (1, len(self.bounds)) or any(low >= high for low, high in self.bounds):
            raise ValueError("give each axis as [low, high], and cells as one number or one for each axis")
        return self


MeshSource = Annotated[
    Annotated[BoxMesh, Tag("table")] | Annotated[str | Path, Tag("file")],
    Discriminator(lambda value: "table" if isinstance(value, dict | BoxMesh) else "file"),
]


class FemModel(ModelSection):
    kind: Literal["fem"]
    mesh: MeshSource
    refine: Annotated[int, Field(ge=0, le=30)] = 0
    equation: Literal["advection-diffusion", "wave"] = "advection-diffusion"
    dt: Positive = 1.0
    theta: Annotated[float, Field(ge=0.5, le=1)] = 1.0
    diffusion: Annotated[list[Formula], Listed] | None = None
    velocity: Annotated[list[Formula], Listed] = [0.0]
    decay: float = 0.0
    damping: NonNegative = 0.0
    source: Formula = 0.0
    dirichlet: dict[str, Formula] = {}
    neumann: dict[str, Formula] = {}

    @model_validator(mode="after")
    def _keys_suit_the_equation(self) -> Self:
        if self.damping and self.equation != "wave":
            raise ValueError('damping belongs to equation = "wave"; here the key is decay')
        if self.equation == "wave" and any(self.velocity):
            raise ValueError("the wave has no velocity key; diffusion is the square of its speed")
        for tag in self.dirichlet.keys() & self.neumann.keys():
            raise ValueError(f"the tag {tag} has both a dirichlet and a neumann condition; keep one")
        return self


class LorenzModel(ModelSection):
    kind: Literal["lorenz96"]
    shape: Annotated[list[Count], Field(min_length=1, max_length=2), Listed] = [40]
    forcing: float = 8.0
    mu: float = 2 / 3
    dt: Positive = 0.05
    substeps: Annotated[int, Field(ge=1, le=10**4)] = 1

    @model_validator(mode="after")
    def _ring_holds_the_stencil(self) -> Self:
        if self.shape[-1] < 4:
            raise ValueError("the last axis of shape is the ring, which needs at least 4 variables")
        return self


class PythonModel(ModelSection):
    kind: Literal["python"]
    step: str | Callable[..., Any]
    states: Count | None = None
    shape: Annotated[list[Count], Field(min_length=1, max_length=3), Listed] | None = None
    periodic: bool = False
    coordinates: Source = None
    parameters: dict[str, Any] = {}

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.states is None) == (self.shape is None):
            raise ValueError("give either states, their number, or the shape of a grid")
        if self.periodic and (self.shape is None or self.coordinates is not None):
            raise ValueError("periodic goes with shape, and without coordinates")
        return self


Model = MatrixModel | GridModel | FemModel | LorenzModel | PythonModel
MODELS: dict[str, type[ModelSection]] = {
    "matrices": MatrixModel,
    "grid": GridModel,
    "fem": FemModel,
    "lorenz96": LorenzModel,
    "python": PythonModel,
}
NONLINEAR = ("lorenz96", "python")


class CovarianceSection(Section):
    variance: Source = None
    kernel: Literal["exponential", "matern32", "matern52", "gaussian"] | None = None
    length: Positive | None = None
    nugget: Annotated[float, Field(ge=0, le=1)] = 0.0
    wrap: bool | None = None
    matrix: Source = None
    factor: Source = None
    modes: Annotated[list[Formula], Field(min_length=1), Listed] | None = None

    @model_validator(mode="after")
    def _one_spelling(self) -> Self:
        by_station = self.matrix is None and getattr(self, "stations", None) is not None  # its table may give it
        if (self.variance is None) == (self.matrix is None) and not by_station:
            raise ValueError("give either variance or matrix" + ", not both" * (self.matrix is not None))
        if (self.kernel is None) != (self.length is None):
            raise ValueError("kernel and length go together; give both or neither")
        if self.kernel is not None and self.matrix is not None:
            raise ValueError("a kernel goes with variance, not with matrix")
        if self.modes is not None and (self.factor is not None or self.kernel is not None):
            raise ValueError("modes are the columns of a factor, and go with variance or matrix alone")
        if self.kernel is None and (self.nugget or self.wrap):
            raise ValueError("nugget and wrap belong to a kernel; give one, or leave them out")
        return self


class Initial(CovarianceSection):
    mean: Source = 0.0
    formula: Annotated[list[Formula], Listed] | None = None  # added to the mean


class Columns(Section):
    """How a table of readings is laid out."""

    time_column: Annotated[list[str], Field(min_length=1, max_length=6), Listed] | None = None
    station_column: str | None = None
    value_column: str | None = None
    columns: Annotated[list[str | int], Field(min_length=1), Listed] | None = None
    time_step: Positive | Literal["row"] | str | None = None


class Observations(CovarianceSection, Columns):
    H: Source = None
    stations: Source = None
    integrals: Annotated[list[Formula], Field(min_length=1), Listed] | None = None
    fraction: Annotated[float, Field(gt=0, le=1)] | None = None
    values: Source = None
    missing: Annotated[list[float | str], Listed] = []
    genuine: Annotated[list[float], Listed] = []
    gate: Annotated[float, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _one_network(self) -> Self:
        placed = self.stations is not None or self.integrals is not None
        if (self.H is not None) + (self.fraction is not None) + placed != 1:
            raise ValueError("give the sensors in one way: H, fraction, or stations and integrals")
        if self.modes is not None:
            raise ValueError("modes belong to the states; give factor")
        return self


class BaselineSection(Section):
    kind: Literal["mean", "seasonal"] = "mean"
    value: float | None = None
    trend: bool = False
    period: Positive | None = None
    harmonics: Annotated[int, Field(ge=1, le=12)] = 2

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        if self.kind == "mean" and self.model_fields_set & {"period", "harmonics"}:
            raise ValueError('period and harmonics go with kind = "seasonal"')
        if self.value is not None and (self.trend or self.kind != "mean"):
            raise ValueError("value is a constant that is not fitted, and goes with no trend or cycle")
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

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        keys = {"ring": ["reach"], "lattice": ["shape"], "erdos-renyi": ["edges", "seed"], "radius": ["radius"]}[
            self.kind
        ]
        given = self.model_fields_set - {"kind"}
        if given - set(keys) or not (self.kind == "ring" or keys[0] in given):
            raise ValueError(f'a network of kind "{self.kind}" takes {" and ".join(keys)}')
        return self


NetworkSource = Annotated[
    Annotated[GeneratedNetwork, Tag("table")] | Annotated[Source, Tag("edge list")],
    Discriminator(lambda value: "table" if isinstance(value, dict | GeneratedNetwork) else "edge list"),
]


class FilterSection(Section):
    method: Literal["auto", "exact", "banded", "tiled", "reduced", "consensus", "ensemble"] = "auto"
    # banded
    bandwidth: Whole | None = None
    ordering: Literal["auto", "rcm", "given"] = "auto"
    inversion: Literal["schur", "dici", "jor"] = "schur"
    relaxation: Annotated[float, Field(gt=0, lt=2)] | None = None
    iterations: Count | None = None
    max_iterations: Count = 50_000
    tolerance: Positive = 1e-10
    fusion: Literal["direct", "averaging"] = "direct"
    # tiled
    tile: Count | None = None
    patch: Count | None = None
    collar: Whole | None = None
    halo: Whole | None = None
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


class Output(Section):
    every: Whole = 1
    covariance: bool = True
    gains: bool = True
    innovations: bool = True
    covariance_every: Whole = 0
    checkpoint_every: Whole | None = None


class Tables(Section):
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    date_format: str | None = None


class Settings(Section):
    model: Annotated[Model, Field(discriminator="kind")]
    process_noise: CovarianceSection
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
