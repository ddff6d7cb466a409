"""A look over the whole record before a run: fill values, and which sensors the filter will not hear."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from dkf_mpi.arrays import Flags, Floats, Ints, listing
from dkf_mpi.case.keys.schema import Validation
from dkf_mpi.case.readings.series import Blocks
from dkf_mpi.errors import InputError, Unsettled
from dkf_mpi.formats.names import positions
from dkf_mpi.models.draws import Purpose, key_for, uniform
from dkf_mpi.parallel.team import Team

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, *(10**digits - 1 for digits in range(5, 10)))
_OTHERS = (-888, -8888, -7777, -9998, -32768, -32767, 32767, 65535, -(2**31))
_FILLS = np.concatenate([_NINES, np.negative(_NINES), _OTHERS])
_HUGE = 1e20


class Status(IntEnum):
    USED = 0
    MISSING = 1
    REJECTED = 2
    WITHHELD = 3
    OUTSIDE = 4


def _none() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class Roles:
    """The sensors, by number, whose values never reach the filter."""

    outside: Ints = field(default_factory=_none)
    silent: Ints = field(default_factory=_none)
    withheld: Ints = field(default_factory=_none)

    def heard(self, count: int) -> Flags:
        return ~np.isin(np.arange(count), np.concatenate([self.outside, self.silent, self.withheld]))


def gross_outliers(values: Floats, low: Floats, high: Floats, gate: float) -> Flags:
    """Those beyond their sensor's outer deciles by `gate` times the span between those."""
    return (np.maximum(low - values, values - high) > gate * (high - low)) & (high > low)


def silent_sensors(series: Blocks, genuine: list[float], team: Team | None = None) -> Ints:
    """Refuses a usual fill value that lies far from all the other values.

    With a team it is collective, and each rank has some of the blocks.
    """
    counts = np.zeros(series.width, np.int64)
    low = np.inf
    high = -np.inf
    suspects: dict[float, list] = {}
    for steps, block in series.blocks():
        counts += np.sum(~np.isnan(block), axis=0)
        large = np.abs(block) >= 99
        values = block[large]
        huge = np.abs(values) >= 0.999 * _HUGE
        large[large] = huge | np.isin(np.where(huge, 0, values).astype(np.float32), _FILLS.astype(np.float32))
        found, first, number = np.unique(block[large], return_index=True, return_counts=True)
        for value, (row, column), times in list(zip(found, np.argwhere(large)[first], number, strict=True))[:100]:
            suspects.setdefault(float(value), [series.place(steps.start + row, column), 0])[1] += int(times)
        usual = block[~large & ~np.isnan(block)]
        low = min(low, usual.min(initial=np.inf))
        high = max(high, usual.max(initial=-np.inf))
    if team is not None:
        counts = team.allreduce(counts)
        low, high = team.max(-low, high) * [-1, 1]
        shares = team.allgather(suspects)
        suspects = {}
        for value, (place, times) in (item for share in shares for item in share.items()):
            suspects.setdefault(value, [place, 0])[1] += times
    others = counts.sum() - sum(number for _, number in suspects.values())
    for value, (place, number) in suspects.items() if low <= high else ():
        if _stands_apart(value, number, low, high, others) and not np.isclose(value, genuine, 1e-6).any():
            fact = f"{series.name}: {value:.8g} looks like a fill value"
            raise Unsettled(
                f"{fact}: it occurs {number} time{'s' * (number > 1)}, "
                f"first at {place}, and the other values lie between {low:g} and {high:g}. Declare it with "
                f"observations.missing = [{value!r}]; or, if it is a reading, list it in observations.genuine.",
                "observations.missing",
                [value],
                fact,
            )
    return np.flatnonzero(counts == 0)


def _stands_apart(value: float, number: int, low: float, high: float, others: int) -> bool:
    distance = max(low - value, value - high)
    if abs(value) >= 0.999 * _HUGE:
        return max(-low, high) < 1e-6 * abs(value)
    if abs(value) < 800:
        likely = value < 0 or number >= 3  # a lone 99 is as likely an outlier
        return likely and others >= 10 and distance > max(2 * (high - low), abs(value) / 2)
    return distance > max(high - low, abs(value) / 2) or value < 0 <= low


def withheld_sensors(section: Validation, ids: list[str] | None, available: Flags, sites: list[str] | None) -> Ints:
    """`available` flags the sensors inside the domain that have data. A station goes with all its instruments."""
    site = np.arange(len(available))
    if sites:
        _, first, inverse = np.unique(sites, return_index=True, return_inverse=True)
        site = first[inverse]
    if section.stations is None:
        pool = np.unique(site[available])
        count = max(1, round((section.fraction or 0) * len(pool)))
        drawn = pool[np.argsort(uniform(key_for(section.seed, Purpose.WITHHELD), pool))[:count]]
        withheld = np.flatnonzero(np.isin(site, drawn) & available)
    else:
        wanted = [str(name) for name in section.stations]
        found = np.array(positions(wanted, ids or [str(number) for number in range(len(available))]))
        whole = np.array(positions(wanted, sites or []))
        if (unknown := (found < 0) & (whole < 0)).any():
            how = "ids" if ids else "numbers, from 0"
            raise InputError(f"validation.stations: there is no {listing(np.array(wanted)[unknown])}. Use their {how}.")
        chosen = np.isin(site, site[whole[whole >= 0]])
        chosen[found[found >= 0]] = True
        withheld = np.flatnonzero(chosen & available)
        if not len(withheld):
            raise InputError("validation.stations: none of them has data inside the domain. Name others.")
    if len(withheld) >= available.sum():
        raise InputError("[validation]: it would withhold every station that has data. Withhold fewer.")
    return withheld
