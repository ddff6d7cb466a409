"""Sizes far above real use, past which input is refused before anything is allocated for it."""

import math

from dkf_mpi.errors import InputError

MATRIX_SIDE = 2**28
GRID_CELLS = 2**40
STEPS = 10**8
MESH_CELLS = 10**8  # on each rank
ALL_MESH_CELLS = 2**31  # so that a pair of nodes fits in one integer
DENSE_ENTRIES = 2**31
UNPACKED_BYTES = 2**30
LINE_CHARACTERS = 2**28
CASE_CHARACTERS = 2**26
NESTING = 16


def require_shape(name: str, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MATRIX_SIDE:
        raise InputError(f"{name}: a side of {max(shape)} is past the limit of {MATRIX_SIDE}. Check its header.")


def require_grid(shape: list[int]) -> None:
    if math.prod(shape) > GRID_CELLS:
        raise InputError(f"model.shape: {math.prod(shape)} cells are past the limit of {GRID_CELLS}. Coarsen it.")


def require_entries(name: str, count: int) -> None:
    if count > DENSE_ENTRIES:
        raise InputError(
            f"{name}: {count} entries are past the limit of {DENSE_ENTRIES}. Store it as sparse, or split it."
        )


def require_cells(name: str, count: int, ranks: int = 1) -> None:
    if count > (limit := min(MESH_CELLS * ranks, ALL_MESH_CELLS)):
        raise InputError(f"{name}: {count} elements are past the limit of {limit}. Coarsen the mesh.")


def require_steps(name: str, steps: int) -> None:
    if steps > STEPS:
        raise InputError(f"{name}: {steps} steps are past the limit of {STEPS}. Split the run.")


def require_unpacked(name: str, size: int, allowance: int = 1) -> None:
    if size > allowance * UNPACKED_BYTES:
        raise InputError(
            f"{name}: it unpacks to {size} bytes, past the limit of {allowance * UNPACKED_BYTES}. Use CSV or .npy."
        )
