/* A sparse triangular solve on many right-hand sides at once, which SuperLU would take one by one. */
#include "simd.h"

#define SIDES 32

/* X has a row of SIDES values for each unknown. The matrix is in compressed rows, without its diagonal. */
VECTORISED void substitute(double *X, idx size, const int64_t *starts, const int64_t *columns, const double *values,
                           const double *diagonal, int backward) {
    for (idx step = 0; step < size; step++) {
        idx i = backward ? size - 1 - step : step;
        lanes sums[SIDES / LANES];
        for (int k = 0; k < SIDES / LANES; k++) sums[k] = AT(X + i * SIDES + k * LANES);
        for (idx e = starts[i]; e < starts[i + 1]; e++)
            for (int k = 0; k < SIDES / LANES; k++) sums[k] -= values[e] * AT(X + columns[e] * SIDES + k * LANES);
        for (int k = 0; k < SIDES / LANES; k++) AT(X + i * SIDES + k * LANES) = sums[k] / diagonal[i];
    }
}
