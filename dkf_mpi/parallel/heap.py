"""Memory that this process has freed, but still holds."""

import ctypes
import gc


def return_freed_memory() -> None:
    """Gives the holes in glibc's heap back to the system. Large arrays are mapped afresh, and cannot fill them."""
    gc.collect()  # the samples of a search for widths lie in cycles
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(0)
