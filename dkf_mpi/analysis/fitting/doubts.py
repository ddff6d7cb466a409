"""Signs that the data contradict a fitted model, though its innovations have the right size."""

import math

import numpy as np

from dkf_mpi.case.load import Case
from dkf_mpi.case.readings.quality import Status
from dkf_mpi.filters.evidence import Evidences
from dkf_mpi.loop.choice import Choice
from dkf_mpi.loop.screen import Screen
from dkf_mpi.loop.steps import Stepper
from dkf_mpi.loop.summary import innovations_fit
from dkf_mpi.parallel.team import Team

_HARMLESS = 0.15  # a correlation between a sensor's innovations at two steps in a row
_CHANCE = 4.0  # standard errors
_INDEPENDENT_SENSORS = 10  # at most, since neighbours share their innovations
_STRAY = 2.0  # times the readings' standard deviation


def contradictions(team: Team, case: Case, choice: Choice, steps: int) -> list[str]:
    """Collective. From one more run."""
    stepper = Stepper(team, case, choice, recording=True)
    screen = stepper.screen
    parts = []
    lagged = np.zeros(3)  # the number of pairs, and the sums of their products and of their mean squares
    moments = np.zeros(3)  # the number of readings, and the sums of them and of their squares
    before = np.full((1, len(screen.sensors)), np.nan)
    for _, evidence in stepper.advance(steps):
        parts.append(evidence)
        # Readings that carry their places have no sensors to follow.
        rows = screen.tables() if isinstance(screen, Screen) else {"admitted": screen.admitted()}
        if "innovation" in rows:
            white = rows["innovation"] / np.sqrt(rows["innovation_variance"])
            now = np.where(rows["status"] == Status.USED, white, np.nan)
            before = np.vstack([before[-1:], now[:-1]])
            lagged += np.sum(~np.isnan(now * before)), np.nansum(now * before), np.nansum(now**2 + before**2) / 2
            before = now
        used = rows["admitted"]
        moments += np.sum(~np.isnan(used)), np.nansum(used), np.nansum(used**2)
    count, _, chi_square = Evidences.joined(parts).total
    found = []
    if not innovations_fit(count, chi_square):
        found.append(f"its innovations have {chi_square / count:.3g} times their predicted variance. Free a variance.")
    pairs, products, squares = team.sum(*lagged)
    chance = _CHANCE / math.sqrt(min(pairs, _INDEPENDENT_SENSORS * steps) or 1)
    if abs(products) > max(_HARMLESS, chance) * squares:
        found.append(
            f"a sensor's innovations at two steps in a row have a correlation of {products / squares:.2f}, not 0. "
            "Free the dynamics, or add a field with another persistence, such as the sites' fixed offsets."
        )
    number, total, squares = team.sum(*moments)
    spread = math.sqrt(max(squares / number - (total / number) ** 2, 0))
    widest = math.sqrt(team.max(stepper.method.variance(stepper.belief).max(initial=0))[0])
    reads_the_field = case.stations is not None and len(case.system.geometry.fields) == 1
    if reads_the_field and number > _INDEPENDENT_SENSORS**2 and widest > _STRAY * spread:
        found.append(
            f"away from the stations its field has a standard deviation of {widest:.3g}, though the readings have only "
            f"{spread:.3g}. It may take the sites' fixed offsets for persistence: try dkf-mpi map, which fits those."
        )
    return found
