/* Vector instructions without tying the binary to the machine that built it.
 *
 * setup.py compiles each header of loops once for each instruction set, with that set's LANES, and sends Cython's
 * calls of a VECTORISED function to the copy that was chosen on loading. Whatever else Cython takes from such a
 * header has two lanes, so an array that both sides use is padded by MOST_LANES. */
#ifndef DKF_SIMD_H
#define DKF_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define VECTORISED static __attribute__((unused))
#define INLINE static inline __attribute__((always_inline))

#ifndef LANES
#define LANES 2
#endif
#define MOST_LANES 8
#if defined(__x86_64__) && LANES < 8
#define REGISTERS 16
#else
#define REGISTERS 32
#endif

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define AT(address) (*(lanes *)(address))

INLINE double lane_sum(lanes values) {
    for (int half = LANES / 2; half; half /= 2)
        for (int k = 0; k < half; k++) values[k] += values[k + half];
    return values[0];
}

typedef ptrdiff_t idx;
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))

#endif
