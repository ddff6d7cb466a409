/* Loops over the dense, column-major fronts of a multifrontal factor. */
#include "simd.h"

/* Replaces the lower triangle of a small matrix (n ≤ SMALL) by the inverse of its Cholesky factor.
 * Returns 0 unless it is positive definite. LAPACK's two routines spend this size on overhead. */
enum { SMALL = 16 };
VECTORISED int small_inverse_root(double *A, idx ld, idx n) {
    double L[SMALL][SMALL] = {{0}}, X[SMALL][SMALL] = {{0}}, scale[SMALL];
    IN_NATIVE_LANES(
        enum { PARTS = SMALL / LANES };
        lanes sums[PARTS];
        for (idx j = 0; j < n; j++) {
            double *column = L[j];
            for (idx i = j; i < n; i++) column[i] = A[j * ld + i];
            for (int p = 0; p < PARTS; p++) sums[p] = AT(column + p * LANES);
            for (idx k = 0; k < j; k++)
                for (int p = 0; p < PARTS; p++) sums[p] -= L[k][j] * AT(L[k] + p * LANES);
            for (int p = 0; p < PARTS; p++) AT(column + p * LANES) = sums[p];
            if (!(column[j] > 0 && column[j] < INFINITY)) return 0;
            scale[j] = 1 / sqrt(column[j]);
            for (int p = 0; p < PARTS; p++) AT(column + p * LANES) = sums[p] * scale[j];
        }
        for (idx j = n - 1; j >= 0; j--) {
            for (int p = 0; p < PARTS; p++) sums[p] = (lanes){0};
            for (idx k = n - 1; k > j; k--)
                for (int p = 0; p < PARTS; p++) sums[p] -= L[j][k] * AT(X[k] + p * LANES);
            for (int p = 0; p < PARTS; p++) AT(X[j] + p * LANES) = sums[p] * scale[j];
            X[j][j] = scale[j];
        }
    )
    for (idx j = 0; j < n; j++)
        for (idx i = j; i < n; i++) A[j * ld + i] = X[j][i];
    return 1;
}

/* Adds the lower triangle of a block to a front at increasing slots. */
VECTORISED void extend_add(const double *block, idx ld, idx n, const int *slots, double *front, idx size) {
    for (idx j = 0; j < n; j++) {
        const double *restrict from = block + j * ld;
        double *restrict to = front + slots[j] * size;
        for (idx i = j; i < n; i++) to[slots[i]] += from[i];
    }
}

/* The reverse, for both triangles: copies a block out of a front. */
VECTORISED void extract(const double *front, idx size, const int *slots, idx n, double *block, idx ld) {
    for (idx j = 0; j < n; j++) {
        const double *restrict from = front + slots[j] * size;
        double *restrict to = block + j * ld;
        for (idx i = 0; i < n; i++) to[i] = from[slots[i]];
    }
}

/* Copies the first `columns` columns of a symmetric matrix's lower triangle to the upper one. */
VECTORISED void mirror(double *A, idx ld, idx n, idx columns) {
    for (idx block = 0; block < columns; block += LANES)
        for (idx i = block + 1; i < n; i++)
            for (idx j = block; j < LESSER(LESSER(block + LANES, columns), i); j++) A[i * ld + j] = A[j * ld + i];
}

/* The packed lower triangle of F S Fᵀ + Q for a family. F's rows come with their columns as slots of S. */
VECTORISED void predict_family(const double *S, idx size, idx n, const int *starts, const int *slots,
                               const double *values, const double *Q, double *out, double *restrict row) {
    for (idx r = 0; r < n; r++) {
        memset(row, 0, size * sizeof(double));
        for (idx e = starts[r]; e < starts[r + 1]; e++) {
            const double f = values[e], *restrict column = S + slots[e] * size;
            for (idx i = 0; i < size; i++) row[i] += f * column[i];
        }
        for (idx c = 0; c <= r; c++) {
            double sum = *Q++;
            for (idx e = starts[c]; e < starts[c + 1]; e++) sum += values[e] * row[slots[e]];
            *out++ = sum;
        }
    }
}
