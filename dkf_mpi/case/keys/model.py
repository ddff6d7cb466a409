"""The keys of [model], for each kind."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from dkf_mpi.case.keys.section import Count, Interval, Intervals, Listed, NonNegative, Positive, Section, Source, Whole

Formula = float | str  # in x, y and z
Share = Annotated[float, Field(ge=0, le=1)]
Function = str | Callable[..., Any]


def _no_number(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError("expected a finite number, a formula, a file or an array")
    return value


#: a formula, or a value for each node, which may change
Varying = Annotated[Any, AfterValidator(_no_number)]


class ModelSection(Section):
    B: Source = None
    inputs: Source = None
    petsc: str = ""

    @property
    def usual_step(self) -> float | None:
        """The dt of a model that can take a step of any length."""
        return self.dt if isinstance(self, MatrixModel | GridModel | FemModel) else None

    @property
    def stated_step(self) -> float | None:
        """The same, but 0 if the case leaves it to the default."""
        return self.usual_step and self.usual_step * ("dt" in self.model_fields_set)

    @model_validator(mode="after")
    def _inputs_need_a_matrix(self) -> Self:
        if self.inputs is not None and self.B is None:
            raise ValueError("inputs needs B, the matrix through which they drive the states")
        return self


def _well_named(fields: Any) -> Any:
    if not fields or len(set(fields)) < len(fields) or not all(name.isidentifier() for name in fields):
        raise ValueError("give each field its own name, of letters, digits and underscores")
    return fields


#: for each field, the keys that it does not share with the others
FieldTables = dict[str, dict[str, Any]]


class LayeredModel(ModelSection):
    """A kind of model that may have several fields on each node."""

    #: those that a field may have for itself, if the fields do not act on each other
    own_keys: ClassVar[tuple[str, ...]] = ()
    fields: Annotated[list[str] | FieldTables, AfterValidator(_well_named)] | None = None
    units: Annotated[list[str], Listed] | None = None
    total: str | None = None  # the name of the fields' sum, which takes the first one's place

    @property
    def tables(self) -> FieldTables:
        return self.fields if isinstance(self.fields, dict) else {}

    @model_validator(mode="after")
    def _keys_suit_the_fields(self) -> Self:
        if self.units is not None and len(self.units) != len(self.fields or ()):
            raise ValueError("units needs fields, and an entry for each of them")
        own = {key.lower() for key in self.own_keys}
        for name, table in self.tables.items():
            if key := next((key for key in table if key.lower() not in own), None):
                allowed = f"only {', '.join(self.own_keys)}" if own else "no keys"
                raise ValueError(f"fields.{name}.{key}: in this kind of model, a field takes {allowed}")
        return self


class MatrixModel(LayeredModel):
    own_keys = ("F", "E", "A")
    kind: Literal["matrices"] = "matrices"
    F: Source = None
    E: Source = None
    A: Source = None
    dt: Positive | None = None
    theta: Share | None = None
    coordinates: Source = None

    @model_validator(mode="after")
    def _discrete_or_continuous(self) -> Self:
        if self.tables:  # each field's keys are checked when it is read
            return self
        if (self.F is None) == (self.A is None):
            raise ValueError("give either F, or A with dt" + ", not both" * (self.F is not None))
        if self.A is not None and self.dt is None:
            raise ValueError("A needs dt, the length of a step")
        if self.A is None and (self.dt is not None or self.theta is not None):
            raise ValueError("dt and theta go with A; F is a whole step already")
        return self


class GridModel(LayeredModel):
    own_keys = ("diffusion", "velocity", "decay")
    kind: Literal["grid"]
    shape: Annotated[list[Count], Field(min_length=1, max_length=3), Listed] | None = None
    origin: Annotated[list[float], Field(min_length=1), Listed] | None = None
    bounds: Intervals | Literal["stations"] | None = None
    margin: NonNegative = 0.0
    lonlat: bool | None = None
    wrap: bool | None = None
    spacing: Annotated[list[Positive], Listed] = [1.0]
    dt: Positive = 1.0
    diffusion: Annotated[list[NonNegative | Varying], Listed] = [0.0]
    velocity: Annotated[list[float | Varying], Listed] = [0.0]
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
    Annotated[BoxMesh, Tag("table")] | Annotated[str | Path, Tag("file")] | Annotated[Any, Tag("plex")],
    Discriminator(
        lambda value: "table" if isinstance(value, dict | BoxMesh) else "plex" if hasattr(value, "own_mesh") else "file"
    ),
]


class FemModel(ModelSection):
    kind: Literal["fem"]
    mesh: MeshSource
    refine: Annotated[int, Field(ge=0, le=30)] = 0
    equation: Literal["advection-diffusion", "wave"] = "advection-diffusion"
    dt: Positive = 1.0
    theta: Annotated[float, Field(ge=0.5, le=1)] = 1.0
    diffusion: Annotated[list[float | Varying], Listed] | None = None
    velocity: Annotated[list[float | Varying], Listed] = [0.0]
    decay: float = 0.0
    damping: NonNegative = 0.0
    source: Formula = 0.0
    dirichlet: dict[str, Formula] = {}
    neumann: dict[str, Formula] = {}

    @model_validator(mode="after")
    def _keys_suit_the_equation(self) -> Self:
        if self.damping and self.equation != "wave":
            raise ValueError('damping belongs to equation = "wave"; here the key is decay')
        if self.equation == "wave" and any(not isinstance(each, float) or each for each in self.velocity):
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


class FunctionKeys(Section):
    """Those that go with a function of the states."""

    pattern: Source = None
    jacobian: Function | None = None
    local: bool = False
    parameters: dict[str, Any] = {}


class PythonModel(LayeredModel, FunctionKeys):
    kind: Literal["python"]
    step: Function
    reach: Whole | None = None
    states: Count | None = None
    shape: Annotated[list[Count], Field(min_length=1, max_length=3), Listed] | None = None
    periodic: bool = False
    coordinates: Source = None
    unchecked: Annotated[list[str], Listed] = []

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if (self.states is None) == (self.shape is None):
            raise ValueError("give either states, their number, or the shape of a grid")
        if self.periodic and (self.shape is None or self.coordinates is not None):
            raise ValueError("periodic goes with shape, and without coordinates")
        if self.reach is not None and (self.shape is None or self.pattern is not None):
            raise ValueError("reach goes with shape, and takes the place of pattern")
        if (self.jacobian is not None or self.local) and self.pattern is None and self.reach is None:
            raise ValueError("jacobian and local need pattern or reach, which tell the states that each one reads")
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
