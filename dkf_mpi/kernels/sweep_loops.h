/* Products of rows that lie anywhere in one array, in chunks of a cache line. Unlike BLAS they copy nothing first. */
#include "simd.h"

enum { CHUNK = 8, BLOCK = 6, MOST_ROWS = 64 * CHUNK };
enum { SUBTRACT = -1, SET = 0, ADD = 1 };

static inline idx padded(idx count) { return (count + CHUNK - 1) / CHUNK * CHUNK; }

/* Some rows or chunks of an array. An entry lies at the sum of its row's offset and its chunk's. */
typedef struct { const idx *at; idx count; } Offsets;
/* Weight (i, k) is values[i × across + k × along]; or, with `picked`, values[picked[i] + k × along]. */
typedef struct { const double *values; idx across, along; const idx *picked; } Weights;

INLINE idx vector_at(Offsets chunks, idx vector) {
    enum { PARTS = CHUNK / LANES };
    vector = LESSER(vector, chunks.count * PARTS - 1);
    return chunks.at[vector / PARTS] + vector % PARTS * LANES;
}

/* The rows are scattered over more than the second cache holds, so the processor cannot guess them. */
INLINE void fetch_rows(const double *left, const double *right, Offsets rows, idx first, idx count) {
    for (idx k = first; k < LESSER(first + count, rows.count); k++) {
        __builtin_prefetch(left + rows.at[k]);
        if (LANES == CHUNK) __builtin_prefetch(right + rows.at[k]);
    }
}

/* The sums of six rows and two vectors fill the registers, which a function of its own has to itself. */
static __attribute__((noinline, unused)) void combine_block(double *left, double *right, Offsets targets, int mode,
                                                            const double *weight, const idx *row, idx along,
                                                            const idx *source, const idx *end) {
    lanes lefts[BLOCK] = {{0}}, rights[BLOCK] = {{0}};
    for (; source < end; source++, weight += along) {
        const lanes a = AT(left + *source), b = AT(right + *source);
        for (int i = 0; i < BLOCK; i++) {
            lefts[i] += weight[row[i]] * a;
            rights[i] += weight[row[i]] * b;
        }
    }
#pragma GCC unroll 6
    for (int i = 0; i < BLOCK; i++) {
        if (i == targets.count) break;
        const idx at = targets.at[i];
        if (mode) {
            lefts[i] = AT(left + at) + (double)mode * lefts[i];
            rights[i] = AT(right + at) + (double)mode * rights[i];
        }
        AT(left + at) = lefts[i];
        AT(right + at) = rights[i];
    }
}

/* Target i takes Σ weight(i, k) × source k, on the chunks. There are at most MOST_ROWS targets. */
VECTORISED void combine_rows(double *A, Offsets targets, int mode, Weights weights, Offsets sources, Offsets chunks) {
    const idx blocks = (targets.count + BLOCK - 1) / BLOCK, share = blocks > 1 ? sources.count / blocks + 1 : 0;
    idx rows[MOST_ROWS + BLOCK];
    for (idx i = 0; i < blocks * BLOCK; i++) {
        const idx target = LESSER(i, targets.count - 1);
        rows[i] = weights.picked ? weights.picked[target] : target * weights.across;
    }
    for (idx v = 0; v < chunks.count * (CHUNK / LANES); v += 2) {
        double *left = A + vector_at(chunks, v), *right = A + vector_at(chunks, v + 1);
        const double *next_left = A + vector_at(chunks, v + 2), *next_right = A + vector_at(chunks, v + 3);
        for (idx block = 0, first = 0; block < blocks; block++, first += BLOCK) {
            if (share) {
                fetch_rows(next_left, next_right, sources, block * share, share);
                fetch_rows(next_left, next_right, targets, first, BLOCK);
            }
            combine_block(left, right, (Offsets){targets.at + first, targets.count - first}, mode, weights.values,
                          rows + first, weights.along, sources.at, sources.at + sources.count);
        }
    }
}

/* Copies a block of CHUNK × CHUNK to its mirror image. Rows from `rows` on count as zero. */
VECTORISED void mirror_chunk(const double *restrict from, idx rows, double *restrict to) {
    for (int j = 0; j < CHUNK; j++)
        for (int i = 0; i < CHUNK; i++) to[j * CHUNK + i] = from[i * CHUNK + j];
    for (int j = 0; rows < CHUNK && j < CHUNK; j++)
        for (idx i = rows; i < CHUNK; i++) to[j * CHUNK + i] = 0;
}

/* The lower triangle of a column-major S, whose entry (i, j) lies in A at rows[j] + columns[i]. */
VECTORISED void gather_triangle(const double *A, const idx *rows, const idx *columns, idx n, double *restrict S) {
    for (idx j = 0; j < n; j++)
        for (idx i = j; i < n; i++) S[j * n + i] = A[rows[j] + columns[i]];
}

/* row ← (row − Σ weights[k × along] × the row `ld` × k after `others`) × scale, on whole chunks. */
INLINE void reduce_row(double *row, const double *others, idx ld, const double *weights, idx along, idx count,
                       double scale, idx from, idx to) {
    for (idx j = from; j < to; j += LANES) {
        lanes sum = AT(row + j);
        for (idx k = 0; k < count; k++) sum -= weights[k * along] * AT(others + k * ld + j);
        AT(row + j) = sum * scale;
    }
}

/* A family's upper triangle, row by row: the given members' columns, the tile's, and a chunk of probes. */
typedef struct { double *A; idx ld, given, width; const idx *rows, *chunks; } Family;

INLINE idx column_of(Family f, idx member) { return member < f.given ? member : member + padded(f.given) - f.given; }

/* Takes from a block of rows what the factor's rows `from` up to `to` explain. */
INLINE void explain(Family f, idx first, idx count, idx from, idx to) {
    const idx column = column_of(f, first), chunk = column / CHUNK;
    combine_rows(f.A, (Offsets){f.rows + first, count}, SUBTRACT, (Weights){f.A + from * f.ld + column, 1, f.ld},
                 (Offsets){f.rows + from, to - from}, (Offsets){f.chunks + chunk, f.width / CHUNK - chunk});
}

/* Turns these rows into those of the Cholesky factor. Returns the probes' mean square, or infinity. */
INLINE double factor_rows(Family f, idx from, idx to) {
    double squares = 0;
    for (idx first = from; first < to; first += BLOCK) {
        const idx count = LESSER(BLOCK, to - first);
        const double *block = f.A + first * f.ld;
        if (first > from) explain(f, first, count, from, first);
        for (idx i = 0; i < count; i++) {
            const idx column = column_of(f, first + i);
            double *row = f.A + (first + i) * f.ld, pivot = row[column];
            for (idx k = 0; k < i; k++) pivot -= block[k * f.ld + column] * block[k * f.ld + column];
            if (!(pivot > 0 && pivot < INFINITY)) return INFINITY;
            reduce_row(row, block, f.ld, block + column, f.ld, i, 1 / sqrt(pivot), column / CHUNK * CHUNK, f.width);
            for (idx j = f.width - CHUNK; j < f.width; j++) squares += row[j] * row[j];
        }
    }
    return squares / CHUNK;
}

INLINE void unpack(Family f, const double *packed, const int *positions, idx n, idx *starts) {
    for (idx i = 0; i < n; i++) {
        starts[i] = (idx)positions[i] * (positions[i] + 1) / 2;
        for (idx j = 0; j <= positions[i]; j += CHUNK) __builtin_prefetch(packed + starts[i] + j, 0, 2);
    }
    for (idx i = 0; i < n; i++) {
        double *row = f.A + i * f.ld, *of_tile = row + padded(f.given) - f.given;
        const idx position = positions[i];
        const idx from = GREATER(column_of(f, i) - BLOCK - CHUNK, 0), given_end = GREATER(f.given, from);
        for (idx j = from; j < column_of(f, i); j++) row[j] = 0;
        for (idx j = given_end; j < padded(f.given); j++) row[j] = 0;
        for (idx j = column_of(f, n); j < f.width - CHUNK; j++) row[j] = 0;
        for (idx j = i; j < LESSER(n, f.given); j++) row[j] = packed[starts[j] + position];
        for (idx j = f.given; j < n && i < f.given; j++) of_tile[j] = packed[starts[j] + position];
        for (idx j = i; j < n && i >= f.given; j++)
            of_tile[j] = packed[GREATER(starts[i], starts[j]) + LESSER(position, positions[j])];
        const double deviation = sqrt(packed[starts[i] + position]);
        uint64_t signs = (i + 1) * 0x9E3779B97F4A7C15u;
        signs = (signs ^ signs >> 32) * 0x9E3779B97F4A7C15u >> 56;
        for (int j = 0; j < CHUNK; j++) row[f.width - 1 - j] = signs >> j & 1 ? deviation : -deviation;
    }
}

/* Of `regress_family`'s scratch. An odd count of chunks keeps the rows from sharing a few sets of the cache. */
static inline idx family_stride(idx given, idx size) { return (padded(given) + padded(size) + CHUNK) | CHUNK; }

/* With x = B c + e for `size` members of a tile and the `given` ones before them, writes Bᵀ above Cov e, in rows of
 * padded(size). The given positions increase. Returns an estimate (Hutchinson's) of the sum of each member's variance
 * over its variance given the rest: over the given ones alone, unless `whole`. `offsets` has room for 4 a row. */
VECTORISED double regress_family(const double *packed, const int *positions, idx given, idx size, int whole, double *A,
                                 idx *offsets, double *out) {
    const idx n = given + size, wide = padded(size), ld = family_stride(given, size);
    idx *rows = offsets, *chunks = offsets + n;
    const Family f = {A, ld, given, padded(given) + wide + CHUNK, rows, chunks};
    unpack(f, packed, positions, n, offsets);
    for (idx i = 0; i < n; i++) rows[i] = i * ld;
    for (idx j = 0; j < f.width / CHUNK; j++) chunks[j] = j * CHUNK;
    double condition = factor_rows(f, 0, given);
    if (condition == INFINITY) return condition;

    for (idx first = given; first < n; first += BLOCK) explain(f, first, LESSER(BLOCK, n - first), 0, given);
    const double *residual = A + given * ld + padded(given);
    for (idx i = 0; i < size; i++) {
        double *row = out + (given + i) * wide;
        for (idx j = 0; j < i; j++) row[j] = residual[j * ld + i];
        for (idx j = i; j < wide; j++) row[j] = residual[i * ld + j];
    }
    if (whole) condition += factor_rows(f, given, n);

    for (idx i = 0; i < given; i++) {
        memcpy(out + i * wide, A + i * ld + padded(given), wide * sizeof(double));
        rows[i] = i * wide;
    }
    for (idx last = given; last > 0; last -= BLOCK) {
        const idx first = GREATER(last - BLOCK, 0);
        combine_rows(out, (Offsets){rows + first, last - first}, SUBTRACT, (Weights){A + first * ld + last, ld, 1},
                     (Offsets){rows + last, given - last}, (Offsets){chunks, wide / CHUNK});
        for (idx i = last - 1; i >= first; i--)
            reduce_row(out + i * wide, out + (i + 1) * wide, wide, A + i * ld + i + 1, 1, last - 1 - i,
                       1 / A[i * ld + i], 0, wide);
    }
    return condition;
}
