"""Random numbers and checksums addressed by global index, so that no split over ranks can change them.

NumPy's generators give streams; none evaluates scattered positions of a stream at once.
The mixer is the finaliser of SplitMix64 (Steele, Lea and Flood, 2014).
"""

import numpy as np

from libc.stdint cimport int64_t, uint64_t

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15


cdef inline uint64_t mix(uint64_t z) noexcept nogil:
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef inline uint64_t keyed(uint64_t key, uint64_t index) noexcept nogil:
    return mix(mix((index + 1) * GOLDEN) ^ key)


def uniform(uint64_t key, const int64_t[::1] index):
    """One number in (0, 1) for each index."""
    result = np.empty(index.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i
    for i in range(index.shape[0]):
        out[i] = (<int64_t>(keyed(key, index[i]) >> 12) + 0.5) / 4503599627370496.0
    return result


def permute(uint64_t key, const int64_t[::1] index, uint64_t size, bint inverse):
    """A random permutation of range(size) at each index: a Feistel network, repeated until it lands in range."""
    result = np.empty(index.shape[0], np.int64)
    cdef int64_t[::1] out = result
    cdef int bits = 2, turn, rounds = 6
    while (1ULL << (2 * bits)) < size:
        bits += 1
    cdef uint64_t mask = (1ULL << bits) - 1, value, left, right
    cdef Py_ssize_t i
    for i in range(index.shape[0]):
        value = index[i]
        while True:
            left, right = value >> bits, value & mask
            for turn in range(rounds):
                if inverse:
                    left, right = right ^ (mix(key + GOLDEN * (left * rounds + rounds - 1 - turn)) & mask), left
                else:
                    left, right = right, left ^ (mix(key + GOLDEN * (right * rounds + turn)) & mask)
            value = (left << bits) | right
            if value < size:
                break
        out[i] = value
    return result


def checksum(const uint64_t[::1] words, uint64_t start):
    """A sum modulo 2⁶⁴ over words and their positions; the sums of the parts add up to that of the whole."""
    cdef uint64_t total = 0
    cdef Py_ssize_t i
    for i in range(words.shape[0]):
        total += keyed(words[i], start + i)
    return total


def checksums(const uint64_t[:, ::1] rows, uint64_t start):
    """That of each row."""
    result = np.zeros(rows.shape[0], np.uint64)
    cdef uint64_t[::1] out = result
    cdef uint64_t total
    cdef Py_ssize_t row, i
    for row in range(rows.shape[0]):
        total = 0
        for i in range(rows.shape[1]):
            total += keyed(rows[row, i], start + i)
        out[row] = total
    return result
