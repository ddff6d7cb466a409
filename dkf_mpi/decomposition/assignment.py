"""Sensors, each given to one of several named owners."""

from typing import NamedTuple

from dkf_mpi.arrays import Ints


class Assignment(NamedTuple):
    names: list[str]
    #: the number of each sensor's owner
    of_sensor: Ints
