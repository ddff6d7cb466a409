"""Which vector instructions the kernels use."""

import os

cdef extern from "simd_choice.h":
    const int SETS
    const char **SET_NAMES
    int chosen_set
    bint has_set(int)

#: those that this processor has, from the fastest
AVAILABLE = tuple([SET_NAMES[number].decode() for number in range(SETS) if has_set(number)])
CHOSEN = SET_NAMES[chosen_set].decode()
ASKED = os.environ.get("DKF_INSTRUCTIONS") or CHOSEN
