"""[targeting], resolved against the variables that it picks from."""

from dataclasses import dataclass, replace

import numpy as np

from dkf_mpi.arrays import Floats, Ints
from dkf_mpi.case.keys.targeting import TargetingSection
from dkf_mpi.case.labels.roster import Roster
from dkf_mpi.case.selections import read_selection
from dkf_mpi.case.sources import Sources
from dkf_mpi.errors import InputError
from dkf_mpi.models.geometry import Geometry


@dataclass(frozen=True)
class Request:
    """Each candidate state is offered at each of the times, so a site is a pair; the times vary slowest."""

    section: TargetingSection
    geometry: Geometry
    candidates: Ints
    verification: Ints
    noise: Floats  # of each site

    @classmethod
    def read(cls, sources: Sources, section: TargetingSection, states: Roster) -> "Request":
        size = states.size
        geometry = states.geometry
        region = read_selection(sources, "targeting.verification", section.verification, size, geometry)
        if section.candidates is not None:
            candidates = read_selection(sources, "targeting.candidates", section.candidates, size, geometry)
        else:
            candidates = np.setdiff1d(np.arange(size), region if section.ensemble is not None else region[:0])
        noise = read_noise(sources, "targeting.variance", section.variance, states.subset("candidates", candidates))
        request = cls(section, geometry, candidates, region, np.tile(noise, len(section.times)))
        if section.count > len(request.noise):
            raise InputError(
                f"targeting.count: {section.count} sites from {len(request.noise)} candidates. "
                "Lower it, or give more candidates."
            )
        return request

    @property
    def verified_at(self) -> int:
        return self.section.times[-1] + self.section.lead

    @property
    def tries_all_subsets(self) -> bool:
        """For one site, the greedy search is exhaustive too."""
        return self.section.search == "exhaustive" and self.section.count > 1

    def judge_members(self, key: str, members: int) -> list[str]:
        """Returns warnings. With too few, the region and the sites are dependent in the sample."""
        needed = len(self.verification) + self.section.count + 1
        if members < needed:
            raise InputError(
                f"{key}: {members} members are too few for {len(self.verification)} verification states and "
                f"{self.section.count} sites. Use at least {needed}, and better ten times as many."
            )
        few = f"{key}: with {members} members, much of the information is sampling noise. Aim for {10 * needed}."
        return [few] * (members < 3 * needed)


def read_noise(sources: Sources, key: str, value: object, roster: Roster) -> Floats:
    noise = sources.vector(key, value, replace(roster, warnings=sources.warnings))
    if np.any(noise <= 0):
        raise InputError(f"{key}: it must be positive. Give the variance of a sensor's noise.")
    return noise
