"""Memory that this process holds, but has no use for."""

import ctypes
import mmap
import sys

from dkf_mpi.arrays import Floats

_LIBC = ctypes.CDLL(None)


def return_freed_memory() -> None:
    """Gives the holes in glibc's heap back to the system. Large arrays are mapped afresh, and cannot fill them."""
    if hasattr(_LIBC, "malloc_trim"):
        _LIBC.malloc_trim(0)


def give_up_contents(array: Floats) -> None:
    """A contiguous array then takes no memory until it is written again."""
    skipped = -array.ctypes.data % mmap.PAGESIZE
    whole_pages = (array.nbytes - skipped) // mmap.PAGESIZE
    if sys.platform == "linux" and whole_pages > 0:
        start = ctypes.c_void_p(array.ctypes.data + skipped)
        _LIBC.madvise(start, ctypes.c_size_t(whole_pages * mmap.PAGESIZE), mmap.MADV_DONTNEED)
