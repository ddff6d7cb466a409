/* Loops over the dense, column-major fronts of a multifrontal factor. */
#include "simd.h"

/* Replaces the lower triangle of a small matrix (n ≤ SMALL) by the inverse of its Cholesky factor.
 * Returns 0 unless it is positive definite. LAPACK's two routines spend this size on overhead. */
enum { SMALL = 16 };
VECTORISED int small_inverse_root(double *A, idx ld, idx n) {
    double L[SMALL][SMALL] = {{0}}, X[SMALL][SMALL] = {{0}}, scale[SMALL];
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
    for (idx block = 0; block < columns; block += MOST_LANES)
        for (idx i = block + 1; i < n; i++)
            for (idx j = block; j < LESSER(LESSER(block + MOST_LANES, columns), i); j++) A[i * ld + j] = A[j * ld + i];
}

/* out = start + Σ values[e] × the column slots[e] of A, on the first n rows; without `start`, from zero. */
INLINE void combine(const double *A, idx ld, idx n, const int *slots, const double *values, idx count,
                    const double *start, double *out) {
    idx i = 0;
    for (; i + 4 * LANES <= n; i += 4 * LANES) {
        lanes sums[4] = {{0}};
        if (start)
            for (int p = 0; p < 4; p++) sums[p] = AT(start + i + p * LANES);
        for (idx e = 0; e < count; e++)
            for (int p = 0; p < 4; p++) sums[p] += values[e] * AT(A + slots[e] * ld + i + p * LANES);
        for (int p = 0; p < 4; p++) AT(out + i + p * LANES) = sums[p];
    }
    for (; i + LANES <= n; i += LANES) {
        lanes sum = start ? AT(start + i) : (lanes){0};
        for (idx e = 0; e < count; e++) sum += values[e] * AT(A + slots[e] * ld + i);
        AT(out + i) = sum;
    }
    for (; i < n; i++) {
        double sum = start ? start[i] : 0;
        for (idx e = 0; e < count; e++) sum += values[e] * A[slots[e] * ld + i];
        out[i] = sum;
    }
}

/* The packed lower triangle of F S Fᵀ + Q for a family. F's rows come with their columns as slots of S.
 * The scratch holds F S between two passes along columns, and needs size × (n + 2 × STRIP) entries. */
enum { STRIP = 4 };
VECTORISED void predict_family(const double *S, idx size, idx n, const int *starts, const int *slots,
                               const double *values, const double *Q, double *out, double *scratch) {
    const idx ld = (n + STRIP - 1) / STRIP * STRIP;
    double *restrict rows = scratch, *restrict FS = scratch + STRIP * size;
    for (idx first = 0; first < n; first += STRIP) {
        for (idx k = 0; k < STRIP; k++) {
            const idx r = LESSER(first + k, n - 1), e = starts[r];
            combine(S, size, size, slots + e, values + e, starts[r + 1] - e, NULL, rows + k * size);
        }
        for (idx i = 0; i < size; i++)
            for (idx k = 0; k < STRIP; k++) FS[i * ld + first + k] = rows[k * size + i];
    }
    for (idx r = 0, at = 0; r < n; at += ++r) {
        const idx e = starts[r];
        combine(FS, ld, r + 1, slots + e, values + e, starts[r + 1] - e, Q + at, out + at);
    }
}
