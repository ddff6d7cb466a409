"""The keys of a case file, and the rules that need no other file."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1, lt=2**62)]
Whole = Annotated[int, Field(ge=0, lt=2**62)]
Listed = BeforeValidator(_as_list)
#: A file name, a number, nested lists or an array. `Sources` checks it when it is read.
Source = Any


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class ModelSection(Section):
    B: Source = None
    inputs: Source = None

    @model_validator(mode="after")
    def _inputs_need_a_matrix(self) -> Self:
        if self.inputs is not None and self.B is None:
            raise ValueError("inputs needs B, the matrix through which they drive the states")
        return self


class MatrixModel(ModelSection):
    kind: Literal["matrices"] = "matrices"
    F: Source
    coordinates: Source = None


class GridModel(ModelSection):
    kind: Literal["grid"]
    shape: Annotated[list[Count], Field(min_length=1, max_length=3), Listed]
    spacing: Annotated[list[Positive], Listed] = [1.0]
    dt: Positive = 1.0
    diffusion: Annotated[list[NonNegative], Listed] = [0.0]
    velocity: Annotated[list[float], Listed] = [0.0]
    decay: float = 0.0
    boundary: Literal["neumann", "dirichlet", "periodic"] = "neumann"
    theta: Annotated[float, Field(ge=0, le=0)] = 0.0
    mask: Source = None

    @model_validator(mode="after")
    def _one_value_an_axis(self) -> Self:
        for key in ("spacing", "diffusion", "velocity"):
            if len(getattr(self, key)) not in (1, len(self.shape)):
                raise ValueError(f"{key} needs one number, or one for each of the {len(self.shape)} axes")
        return self


MODELS: dict[str, type[ModelSection]] = {"matrices": MatrixModel, "grid": GridModel}


class CovarianceSection(Section):
    variance: Source = None
    kernel: Literal["exponential", "matern32", "matern52", "gaussian"] | None = None
    length: Positive | None = None
    nugget: Annotated[float, Field(ge=0, le=1)] = 0.0
    wrap: bool | None = None
    matrix: Source = None
    factor: Source = None

    @model_validator(mode="after")
    def _one_spelling(self) -> Self:
        if (self.variance is None) == (self.matrix is None):
            raise ValueError("give either variance or matrix" + ", not both" * (self.matrix is not None))
        if (self.kernel is None) != (self.length is None):
            raise ValueError("kernel and length go together; give both or neither")
        if self.kernel is not None and self.matrix is not None:
            raise ValueError("a kernel goes with variance, not with matrix")
        if self.kernel is None and (self.nugget or self.wrap):
            raise ValueError("nugget and wrap belong to a kernel; give one, or leave them out")
        return self


class Initial(CovarianceSection):
    mean: Source = 0.0


class Observations(CovarianceSection):
    H: Source = None
    fraction: Annotated[float, Field(gt=0, le=1)] | None = None
    values: Source = None
    missing: Annotated[list[float | str], Listed] = []

    @model_validator(mode="after")
    def _one_network(self) -> Self:
        if (self.H is None) == (self.fraction is None):
            raise ValueError("give either H or fraction" + ", not both" * (self.H is not None))
        return self


class Twin(Section):
    steps: Count = 100
    seed: Whole = 1
    dropout: Annotated[float, Field(ge=0, le=1)] = 0.0


class FilterSection(Section):
    method: Literal["auto", "exact", "banded", "tiled"] = "auto"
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


class Output(Section):
    every: Whole = 1
    covariance: bool = True
    covariance_every: Whole = 0
    checkpoint_every: Whole | None = None


class Tables(Section):
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class Settings(Section):
    model: Annotated[MatrixModel | GridModel, Field(discriminator="kind")]
    process_noise: CovarianceSection
    initial: Initial
    observations: Observations
    twin: Twin | None = None
    filter: FilterSection = FilterSection()
    output: Output = Output()
    tables: Tables = Tables()
