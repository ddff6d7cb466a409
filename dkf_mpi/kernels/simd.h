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

#define LANES 8
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define AT(address) (*(lanes *)(address))

typedef ptrdiff_t idx;
#define LESSER(a, b) ((a) < (b) ? (a) : (b))
#define GREATER(a, b) ((a) > (b) ? (a) : (b))

#endif
