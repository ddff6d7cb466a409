"""Draws the README's picture from a run of inputs/heated-plate.toml. Usage: python docs/picture.py DIR"""

import sys
from pathlib import Path

import numpy as np

from dkf_mpi import open_result
from dkf_mpi.report.canvas import canvas_of
from dkf_mpi.report.fields import frames

result = open_result(sys.argv[1])
figure = next(frames(result, canvas_of(result), np.array([len(result.step) - 1])))
figure.savefig(Path(__file__).with_name("plate.png"), dpi=72, bbox_inches="tight")
