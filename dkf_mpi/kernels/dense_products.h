/* Products of matrices so small that BLAS would spend its time on the call, and could not leave out a triangle.
 * Rows are contiguous. Every array is padded with zeros to whole blocks of MOST_LANES rows and columns. */
#include "simd.h"

typedef struct { double *at; idx ld; } View;

enum { BLOCK_ROWS = 4 };

INLINE void product_block(const double *A, idx down, idx along, idx inner, double sign, const double *B, idx ldb,
                          const double *start, double *out, idx ld, const int parts) {
    lanes sums[BLOCK_ROWS][2] = {{{0}}};
    for (idx k = 0; k < inner; k++)
        for (int i = 0; i < BLOCK_ROWS; i++)
            for (int p = 0; p < parts; p++) sums[i][p] += A[i * down + k * along] * AT(B + k * ldb + p * LANES);
    for (int i = 0; i < BLOCK_ROWS; i++)
        for (int p = 0; p < parts; p++) {
            idx at = i * ld + p * LANES;
            AT(out + at) = (start ? AT(start + at) : (lanes){0}) + sign * sums[i][p];
        }
}

/* out = start + sign × A B, or the same with Aᵀ. `start` is laid out like `out`, and may be NULL.
 * With `lower`, only the lower triangle is sound. */
VECTORISED void dense_product(View A, int transposed, View B, idx rows, idx inner, idx columns, double sign,
                              const double *start, View out, int lower) {
    idx down = transposed ? 1 : A.ld, along = transposed ? A.ld : 1;
    for (idx j = 0; j < columns; j += 2 * LANES)
        for (idx i = lower ? j - j % BLOCK_ROWS : 0; i < rows; i += BLOCK_ROWS) {
            const double *a = A.at + i * down, *from = start ? start + i * out.ld + j : NULL;
            double *to = out.at + i * out.ld + j;
            if (j + LANES < columns) product_block(a, down, along, inner, sign, B.at + j, B.ld, from, to, out.ld, 2);
            else product_block(a, down, along, inner, sign, B.at + j, B.ld, from, to, out.ld, 1);
        }
}

INLINE void combine_parts(const double *weights, const int64_t *rows, idx count, View B, idx j, const double *start,
                          double *out, const int parts) {
    lanes sums[4];
    for (int p = 0; p < parts; p++) sums[p] = start ? AT(start + j + p * LANES) : (lanes){0};
    for (idx e = 0; e < count; e++)
        for (int p = 0; p < parts; p++) sums[p] += weights[e] * AT(B.at + (rows ? rows[e] : e) * B.ld + j + p * LANES);
    for (int p = 0; p < parts; p++) AT(out + j + p * LANES) = sums[p];
}

/* out = start + a weighted sum of these rows of B, or else of its first. */
INLINE void combine_rows(const double *weights, const int64_t *rows, idx count, View B, idx columns,
                         const double *start, double *out) {
    idx j = 0;
    for (; j + 3 * LANES < columns; j += 4 * LANES) combine_parts(weights, rows, count, B, j, start, out, 4);
    for (; j < columns; j += LANES) combine_parts(weights, rows, count, B, j, start, out, 1);
}

/* out = start + Bᵀ x. */
VECTORISED void vector_product(const double *x, idx count, View B, idx columns, const double *start, double *out) {
    combine_rows(x, NULL, count, B, columns, start, out);
}

/* As dense_product, for A in compressed rows. */
VECTORISED void sparse_product(const int64_t *starts, const int64_t *indices, const double *values, View B, idx rows,
                               idx columns, const double *start, View out, int lower) {
    for (idx i = 0; i < rows; i++)
        combine_rows(values + starts[i], indices + starts[i], starts[i + 1] - starts[i], B, lower ? i + 1 : columns,
                     start ? start + i * out.ld : NULL, out.at + i * out.ld);
}

/* Turns the rows [B | Σ] into [L⁻¹ B | Lᵀ], where Σ = L Lᵀ starts at column `at` and is given by its upper triangle.
 * Returns 0 unless Σ is positive definite. */
VECTORISED int whiten_rows(View A, idx count, idx at) {
    idx columns = at + count;
    for (idx first = 0; first < count; first += BLOCK_ROWS) {
        View block = {A.at + first * A.ld, A.ld}, above = {A.at + at + first, A.ld};
        if (first) dense_product(above, 1, A, BLOCK_ROWS, first, columns, -1, block.at, block, 0);
        for (idx i = first; i < LESSER(first + BLOCK_ROWS, count); i++) {
            double *row = A.at + i * A.ld, weights[BLOCK_ROWS];
            for (idx k = first; k < i; k++) weights[k - first] = -A.at[k * A.ld + at + i];
            combine_rows(weights, NULL, i - first, block, columns, row, row);
            if (!(row[at + i] > 0 && row[at + i] < INFINITY)) return 0;
            double scale = 1 / sqrt(row[at + i]);
            for (idx j = 0; j < columns; j += LANES) AT(row + j) *= scale;
        }
    }
    return 1;
}

/* Each column's sum of the products of two matrices' entries. */
VECTORISED void column_products(View A, View B, idx rows, idx columns, double *out) {
    for (idx j = 0; j < columns; j += LANES) {
        lanes sum = {0};
        for (idx i = 0; i < rows; i++) sum += AT(A.at + i * A.ld + j) * AT(B.at + i * B.ld + j);
        AT(out + j) = sum;
    }
}
