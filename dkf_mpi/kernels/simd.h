/* Vector instructions without tying the binary to the machine that built it. */
#ifndef DKF_SIMD_H
#define DKF_SIMD_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The loader picks the best copy of a VECTORISED function for the processor it finds. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED static __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 6
#define VECTORISED static __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define VECTORISED static
#endif
#define INLINE static inline __attribute__((always_inline))

enum { LANES = 8 };
typedef double lanes __attribute__((vector_size(64), aligned(8), may_alias));
typedef double half_lanes __attribute__((vector_size(32), aligned(8), may_alias));
#define AT(address) (*(lanes *)(address))

#ifdef __x86_64__
#define HAS_EIGHT_LANES __builtin_cpu_supports("avx512f")
#else
#define HAS_EIGHT_LANES 0
#endif
/* Runs its statements with vectors of a width that the processor has, since wider ones would go through memory.
 * Where each lane has its own sum, both widths give the same bits. */
#define IN_NATIVE_LANES(...) \
    if (HAS_EIGHT_LANES) { __VA_ARGS__ } else { typedef half_lanes lanes; enum { LANES = 4 }; __VA_ARGS__ }

typedef ptrdiff_t idx;
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))

#endif
