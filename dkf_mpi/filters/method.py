"""What the time loop, the result and the checkpoints ask of every method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from dkf_mpi.arrays import Array, Floats, Ints, compress_columns
from dkf_mpi.errors import InputError
from dkf_mpi.filters.belief import Belief, Packed
from dkf_mpi.filters.evidence import Evidence
from dkf_mpi.filters.stride import Rows, Stride
from dkf_mpi.models.extras import Extra
from dkf_mpi.models.model import Model
from dkf_mpi.models.probes import Probes
from dkf_mpi.models.propagator import Propagators
from dkf_mpi.models.readings import Readings

if TYPE_CHECKING:
    from dkf_mpi.filters.plan import Plan

B = TypeVar("B", bound=Belief)


class Smoothed(NamedTuple, Generic[B]):
    """One step of the backward pass."""

    #: given all rows; it answers as an updated belief does, until the method's next step
    belief: B
    #: what this row and the later ones say about this step, in the method's own terms
    hindsight: Belief
    #: owned states × twins: each twin's smoothed mean less its predicted one
    corrections: Floats


class Method(ABC, Generic[B]):
    """One rank's part of a filter: it turns beliefs into beliefs, and keeps only work arrays and factors.

    Step k is `update` and then `predict`, both with the model of step k. Either uses up the belief that it is
    given, and may return one that lives in the work arrays; `belief.copy()` lasts. All calls are collective,
    unless they say otherwise.
    """

    def __init__(self, plan: "Plan") -> None:
        self.team = plan.team
        self.system = plan.system.unseated or plan.system
        self.layout = plan.layout
        #: those whose values this rank needs
        self.sensors: Ints = plan.sensors
        self.propagators = Propagators(self.team, self.layout, self.system.structure)

    @abstractmethod
    def initial(self) -> B:
        """The belief before the first row of readings."""

    @abstractmethod
    def predict(self, belief: B, model: Model, inputs: Floats | None) -> B:
        """The belief about the next step, before its readings."""

    @abstractmethod
    def update(self, belief: B, model: Model, values: Floats) -> tuple[B, Evidence]:
        """Takes in the values of `sensors`, with NaN in a gap."""

    @abstractmethod
    def mean(self, belief: B) -> Floats:
        """Of the owned states. Not collective."""

    @abstractmethod
    def variance(self, belief: B) -> Floats:
        """Of the owned states. Collective only before an update."""

    def restore(self, read: Callable[[Packed], None]) -> B:
        """A stored belief. `read` fills arrays of the shapes that `pack` gave."""
        belief = replace(self.initial().copy(), updated=True)
        read(belief.pack())
        return belief

    def pack_prior(self, prior: B) -> Packed:
        """What `smooth` will need of a belief before its update. It is stored at once. Not collective."""
        return prior.pack()

    def restore_prior(self, read: Callable[[Packed], None], led_by: Model | None) -> B:
        """The reverse of `pack_prior`. `led_by` is the model that predicted it, and None at step 0."""
        raise NotImplementedError

    def smooth(
        self, prior: B, model: Model, values: Floats, later: Belief | None, twins: Floats, increments: Floats
    ) -> Smoothed[B]:
        """One step backwards, given what `update` was given, and the next step's hindsight unless this is the last.

        Twins are other runs of the same filter, with the same gaps. `twins` has their innovations: a row for each of
        `sensors`, zero in a gap, and a column for each twin, of which there may be none. `increments` has what the
        update added to the owned states' mean: a column for the run, and then one for each twin. `later` is used up.
        """
        raise NotImplementedError

    def blank_hindsight(self, twins: int) -> Belief:
        """One of the shape that `smooth` returns, into whose `pack()` a stored one is read."""
        raise NotImplementedError

    def longest_stride(self, belief: Belief | None, priors: bool) -> int:
        """The most steps that `stride` takes from this belief, or `stride_back` from this hindsight.

        A method with strides needs the values of all sensors, and has no extras. Not collective.
        """
        return 0

    def stride(self, belief: B, rows: Rows, priors: bool) -> tuple[B, Stride]:
        """Predicts, unless the belief is a prior, and updates, for each row. It stops where it needs `update`."""
        raise NotImplementedError

    def stride_back(self, priors: Packed, values: Floats, later: Belief | None) -> tuple[Floats, Floats, Belief | None]:
        """Smooths back from the last of some steps, without twins, given each step's `pack_prior` on this rank.

        Returns the means and variances of the steps that it took, in the order of time, and the hindsight.
        """
        raise NotImplementedError

    def gain_times(self, innovations: Floats) -> Floats:
        """Right after an update, its gain times columns like the `twins` of `smooth`; on the owned states."""
        raise NotImplementedError

    def covariance_times(self, belief: B, columns: Floats) -> Floats:
        """Right after `update` or `smooth`, the covariance times some columns; both are on the owned states."""
        raise NotImplementedError

    def covariance_both_ways(self, belief: B, columns: Floats) -> tuple[Floats, Floats]:
        """Right after `update`, S and Sᵀ times some columns. They differ where S's rows come from different windows."""
        product = self.covariance_times(belief, columns)
        return product, product

    def linearised(self, model: Model, mean: Floats) -> Model:
        """The model that `predict` applies to an updated belief with this mean."""
        return model

    def sensed(self, model: Model, mean: Floats) -> Model:
        """The model through which `update` reads a prior with this mean, given the values less its offset."""
        return model

    def predicted(self, belief: B, readings: Readings, insist: bool) -> tuple[Floats, Floats]:
        """Before an update, the mean and variance of H x at this rank's own sensors.

        The variance may be NaN where it is costly, unless the caller insists.
        """
        return readings.of(self.mean(belief)), self.reading_variance(belief, readings)

    def reading_variance(self, belief: B, readings: Readings) -> Floats:
        """The diagonal of H S Hᵀ; by default a bound, which is exact for a sensor of one state."""
        return readings.variance(self.variance(belief))

    def probed(self, belief: B, probes: Probes, insist: bool = True) -> Floats:
        """The same for readings that are no sensors of the model. Before an update, as `predicted` gives it."""
        return probes.variance(self.variance(belief))

    def covariance_places(self) -> Iterator[tuple[Ints, Ints]]:
        """The pairs of states whose covariance this rank holds, in pieces; by default the diagonal.

        No pair occurs twice on the team. Not collective.
        """
        yield self.layout.owned, self.layout.owned

    def covariance_values(self, belief: B) -> Iterator[Floats]:
        """After an update, the covariances in the order of covariance_places. Not collective."""
        yield self.variance(belief)

    def covariance_count(self) -> int:
        """Not collective."""
        return sum(len(rows) for rows, _ in self.covariance_places())

    def covariance_among(self, belief: B, states: Ints) -> Floats:
        """After an update, the dense covariance of any states. For a method that gives a covariance or members."""
        raise NotImplementedError

    def covariance_with_noise(self, belief: B, model: Model, states: Ints, sensors: Ints) -> Floats:
        """Right after an update, of the mean at these states with the noise of some sensors that it used.

        That is the gain times R, and by default the optimal one, S Hᵀ.
        """
        H, read = compress_columns(model.H.rows(sensors))
        both = np.union1d(states, read)
        S = self.covariance_among(belief, both)
        return (H @ S[np.ix_(np.searchsorted(both, read), np.searchsorted(both, states))]).T

    def gathered(self, states: Ints, rows: Callable[[Ints], Floats]) -> Floats:
        """A row for each of these states, on every rank. `rows` gives those at some positions among the owned."""
        mine = np.flatnonzero(self.layout.owner(states) == self.team.rank)
        return self.team.allgatherv(rows(self.layout.find(states[mine])))[np.argsort(self.team.allgatherv(mine))]

    def extras(self) -> dict[str, Extra]:
        """Datasets of the method's own, by their names in the result. Not collective."""
        return {}

    def extra_values(self, belief: B, name: str) -> Iterator[tuple[int, Array]]:
        """This rank's pieces of an extra's row, each with its flat offset. Not collective."""
        return iter(())

    def figures(self, belief: B) -> dict[str, object]:
        """What the method adds to a run's summary."""
        return {}

    def no_values(self) -> Floats:
        """A row in which every sensor has a gap. Not collective."""
        return np.full(len(self.sensors), np.nan)

    def require_planned(self, model: Model) -> None:
        """For a method that has worked the first model's numbers into its plan."""
        if model.revision != self.system.model.revision:
            raise InputError("filter.method: this method needs a model that does not change. Leave it out.")
