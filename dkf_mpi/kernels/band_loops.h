/* Loops over symmetric band matrices. Row i of a band of width w holds A(i, i), ..., A(i, i + w).
 * A factor A = L D Lᵀ has D(i) in column 0 of row i, then L(i + 1, i), ..., L(i + w, i).
 * Every loop works on rows [first, last) and reads the ghost rows around them. */
#include "simd.h"

#define NO_MEMORY (-1)

typedef int64_t lane_flags __attribute__((vector_size(8 * LANES)));

/* Where a vector from `at` must start so as not to pass `stop`. The last one overlaps the one before. */
INLINE idx within(idx at, idx stop) { return LESSER(at, stop - LANES); }

/* Row i of F S, from `below` columns before the diagonal. F points at that row's first entry. */
INLINE void row_of_product(const double *F, idx F_rows, const int64_t *shift, idx diagonals, const double *S, idx M,
                           idx i, idx below, idx span, double *restrict FS) {
    /* Between these, every row of S that is read holds the entry itself. */
    idx start = diagonals ? below + shift[diagonals - 1] : 0, stop = LESSER(span, M + 1);
    if (stop - start < LANES) start = stop = span;
    for (idx j = start; j < stop; j += LANES) {
        idx at = within(j, stop);
        lanes sum = {0};
        for (idx d = 0; d < diagonals; d++)
            if (F[d * F_rows] != 0) sum += F[d * F_rows] * AT(S + (i + shift[d]) * M + i + at - below);
        AT(FS + at) = sum;
    }
    for (idx j = start ? 0 : stop; j < span; j = j + 1 == start ? stop : j + 1) {
        double sum = 0;
        for (idx d = 0; d < diagonals; d++) {
            idx lag = j - below - shift[d];
            if (F[d * F_rows] != 0 && -M <= lag && lag <= M)
                sum += F[d * F_rows] * S[(i + shift[d]) * (M + 1) + (lag < 0 ? lag * M : lag)];
        }
        FS[j] = sum;
    }
}

/* The band of F S Fᵀ + Q (Khan and Moura, equation 71). F is given by diagonals; its rows and
 * those of Q count from `first`. */
VECTORISED int band_predict(const double *F, idx F_rows, const int64_t *shift, idx diagonals,
                            const double *S, idx M, const double *Q, double *P, idx L, idx first, idx last) {
    idx below = diagonals ? -shift[0] : 0, above = diagonals ? shift[diagonals - 1] : 0;
    idx span = below + L + above + 1;
    double *restrict FS = malloc(span * sizeof(double));
    if (!FS) return NO_MEMORY;
    for (idx i = first; i < last; i++) {
        const double *f = F + i - first, *q = Q + (i - first) * (L + 1);
        double *restrict out = P + i * (L + 1);
        row_of_product(f, F_rows, shift, diagonals, S, M, i, below, span, FS);
        idx k = 0;
        for (; k + LANES <= L + 1; k += LANES) {
            lanes sum = AT(q + k);
            for (idx d = 0; d < diagonals; d++) sum += AT(f + d * F_rows + k) * AT(FS + below + shift[d] + k);
            AT(out + k) = sum;
        }
        for (; k <= L; k++) {
            double sum = q[k];
            for (idx d = 0; d < diagonals; d++) sum += f[d * F_rows + k] * FS[below + shift[d] + k];
            out[k] = sum;
        }
    }
    free(FS);
    return 0;
}

/* The factor of the L-banded matrix whose inverse has the band P (the L-banded inversion theorem).
 * Row i is the regression of state i on the next L. Levinson's order recursion, in its form for
 * processes that are not stationary, finds all rows at once in O(L²) each, with the vector lanes
 * running along the states. A row depends on its own window alone, so nothing drifts.
 * A window that is not positive definite gives NaN.
 * With `paired`, L is odd, the odd rows from `first` have negative pivots, and no window ends inside a pair. */
VECTORISED int band_project(const double *P, idx stride, double *U, idx L, idx first, idx last, int paired) {
    idx block = LESSER(GREATER(48, 2 * L), last - first), ld = (block + L + 2 * LANES) | LANES;
    ld -= ld % LANES;
    double *work = calloc((3 * (L + 1) + 1) * ld, sizeof(double));
    if (!work) return NO_MEMORY;
    /* Forward predictors are indexed by their window's first state, backward ones by its last. */
    double *C = work, *forward = C + (L + 1) * ld, *backward = forward + (L + 1) * ld;
    double *partials = backward + (L + 1) * ld; /* the covariances of the two errors */
    for (idx start = first; start < last; start += block) {
        idx count = LESSER(block, last - start);
        for (idx t = 0; t < count + L; t++)
            for (idx k = 0; k <= L; k++) C[k * ld + t] = P[(start + t) * stride + k];
        /* Row 0 of each predictor holds its error variance in place of the implied 1. */
        for (idx t = 0; t < count + L; t++) forward[t] = backward[t] = (paired && t % 2 ? -C[t] : C[t]) > 0 ? C[t] : NAN;
        memcpy(partials, C + ld, ld * sizeof(double));
        for (idx m = 1; m <= L; m++) {
            idx windows = count + L - m;
            for (idx t = 1; paired && m == L && t < windows; t += 2) partials[t] = 0;
            for (idx t = 0; t < windows; t += LANES) {
                lanes f = AT(partials + t) / AT(backward + t + m), b = AT(partials + t) / AT(forward + t);
                lanes kept = 1 - f * b;
                kept = (lanes)((lane_flags)kept | ~(kept > 0)); /* all bits set make a NaN */
                AT(forward + t) *= kept;
                AT(backward + t + m) *= kept;
                lanes next = AT(C + (m + 1) * ld + t) - f * AT(C + ld + t + m);
                for (idx k = 1; k < m; k++) {
                    double *ahead = forward + k * ld + t, *behind = backward + (m - k) * ld + t + m;
                    lanes x = AT(ahead), y = AT(behind), updated = x - f * y;
                    AT(ahead) = updated;
                    AT(behind) = y - b * x;
                    next += updated * AT(C + (m + 1 - k) * ld + t + k);
                }
                AT(forward + m * ld + t) = -f;
                AT(backward + m * ld + t + m) = -b;
                AT(partials + t) = next;
            }
        }
        for (idx t = 0; t < count; t++) {
            double *out = U + (start + t) * (L + 1);
            out[0] = 1 / forward[t];
            for (idx k = 1; k <= L; k++) out[k] = forward[k * ld + t];
        }
    }
    free(work);
    return 0;
}

/* The rows of the smoother's terms (see hindsight.pyx), two for each of `count` states. P, S and Q have L more.
 * In the sum and the difference of its two halves, the matrix that is inverted there is
 *     [ Q + S      Q − S     ]
 *     [ Q − S  Q + S − 4 P   ]
 * which is quasi-definite, so that with the halves interleaved it is projected like a covariance.
 * Then Ω = Vᵀ diag(weight) V and η = Vᵀ Y δ, where both rows of state i start at column i. */
VECTORISED int band_hindsight(const double *P, const double *S, const double *Q, idx L, idx count,
                              double *V, double *Y, double *weight) {
    idx ld = 2 * L + 2, rows = 2 * (count + L) + 1;
    double *C = calloc(2 * rows * ld, sizeof(double)), *U = C + rows * ld;
    if (!C) return NO_MEMORY;
    for (idx i = 0; i < count + L; i++) {
        double *restrict even = C + 2 * i * ld, *restrict odd = even + ld;
        for (idx k = 0, at = i * (L + 1); k <= L; k++, at++) {
            even[2 * k] = Q[at] + S[at];
            even[2 * k + 1] = Q[at] - S[at];
            odd[2 * k] = Q[at] + S[at] - 4 * P[at];
        }
        for (idx k = 1; k <= L; k++) odd[2 * k - 1] = even[2 * k + 1];
    }
    for (idx k = 0; k < ld; k++) C[(rows - 1 - k) * ld + k] = k == 0; /* a row that only completes the last window */
    int status = band_project(C, ld, U, ld - 1, 0, 2 * count, 1);
    for (idx row = 0; row < 2 * count; row++) {
        const double *restrict u = U + row * ld - row % 2;
        double *restrict v = V + row * (L + 1), *restrict y = Y + row * (L + 1);
        double pivot = weight[row] = U[row * ld];
        v[0] = row % 2 ? 1 : 1 + u[1];
        y[0] = pivot * (row % 2 ? -1 : 1 - u[1]);
        for (idx k = 1; k <= L; k++) v[k] = u[2 * k] + u[2 * k + 1], y[k] = pivot * (u[2 * k] - u[2 * k + 1]);
    }
    free(C);
    return status;
}

/* Adds Vᵀ diag(weight) V to a band. */
VECTORISED void band_add_hindsight(const double *V, const double *weight, idx L, idx count, double *information) {
    for (idx i = 0; i < count; i++) {
        const double *restrict even = V + 2 * i * (L + 1), *restrict odd = even + L + 1;
        for (idx j = 0; j <= L; j++) {
            double *restrict out = information + (i + j) * (L + 1) - j;
            double a = weight[2 * i] * even[j], b = weight[2 * i + 1] * odd[j];
            for (idx k = j; k <= L; k++) out[k] += a * even[k] + b * odd[k];
        }
    }
}

/* Adds Vᵀ Y δ to a force. */
VECTORISED void band_pull(const double *V, const double *Y, idx L, idx count, const double *shift, double *force) {
    for (idx i = 0; i < count; i++) {
        const double *restrict v = V + 2 * i * (L + 1), *restrict y = Y + 2 * i * (L + 1);
        double a = 0, b = 0;
        for (idx k = 0; k <= L; k++) a += y[k] * shift[i + k], b += y[L + 1 + k] * shift[i + k];
        for (idx k = 0; k <= L; k++) force[i + k] += a * v[k] + b * v[L + 1 + k];
    }
}

enum { PARTS = 5 }; /* vectors that share a pass over the rows of a ring */

/* The latest rows of a sweep, padded with zeros so that whole vectors can be read. */
typedef struct { double *rows, *sum; idx mask, ld; } Ring;

INLINE Ring ring_new(idx depth, idx width) {
    idx count = 1, ld = (width / LANES + PARTS + 1) * LANES;
    while (count <= depth) count *= 2;
    double *rows = calloc((count + 1) * ld, sizeof(double));
    return (Ring){rows, rows ? rows + count * ld : NULL, count - 1, ld};
}

INLINE double *ring_row(Ring ring, idx i) { return ring.rows + (i & ring.mask) * ring.ld; }

INLINE void ring_keep(Ring ring, const double *factor, idx w, idx i) {
    double *restrict kept = ring_row(ring, i);
    for (idx k = 0; k <= w; k++) kept[k] = factor[i * (w + 1) + k];
}

/* What the w factor rows before row i add to row i of L D Lᵀ. The further back a row is, the less it reaches. */
INLINE void earlier_products(Ring ring, idx w, idx i) {
    for (idx c = 0; c <= w; c += PARTS * LANES) {
        lanes sums[PARTS] = {{0}};
        idx k = w - c;
#pragma GCC unroll 8
        for (int parts = 1; parts <= PARTS; parts++)
            for (idx stop = parts < PARTS ? GREATER(w - c - parts * LANES, 0) : 0; k > stop; k--) {
                const double *row = ring_row(ring, i - k);
                for (int p = 0; p < parts; p++) sums[p] += row[0] * row[k] * AT(row + k + c + p * LANES);
            }
        for (int p = 0; p < PARTS; p++) AT(ring.sum + c + p * LANES) = sums[p];
    }
}

/* Z = L D Lᵀ + J for the factor U of width L and a band J of width span (equation 68a).
 * `precision` receives the diagonal of L D Lᵀ, counting from `first`. */
VECTORISED int band_assemble(const double *U, idx L, const double *J, idx span, double *Z, idx W,
                             double *precision, idx first, idx last) {
    Ring ring = ring_new(L, L);
    if (!ring.rows) return NO_MEMORY;
    for (idx i = first - L; i < first; i++) ring_keep(ring, U, L, i);
    for (idx i = first; i < last; i++) {
        const double *restrict u = U + i * (L + 1), *restrict sum = ring.sum;
        double *restrict z = Z + i * (W + 1);
        ring_keep(ring, U, L, i);
        earlier_products(ring, L, i);
        z[0] = precision[i - first] = sum[0] + u[0];
        for (idx k = 1; k <= L; k++) z[k] = sum[k] + u[0] * u[k];
        for (idx k = L + 1; k <= W; k++) z[k] = 0;
        for (idx k = 0; k <= span; k++) z[k] += J[i * (span + 1) + k];
    }
    free(ring.rows);
    return 0;
}

/* A repeated sweep may stop once a whole band's depth of rows repeats the old values this closely. */
#define MERGED 1e-12

/* Factor Z. A row whose pivot is not positive is decoupled and keeps that pivot: it may stem from
 * guessed ghost rows, which a later sweep mends. */
VECTORISED int band_factor(const double *Z, double *factor, idx W, idx first, idx last, int again) {
    Ring ring = ring_new(W, W);
    if (!ring.rows) return NO_MEMORY;
    for (idx i = first - W; i < first; i++) ring_keep(ring, factor, W, i);
    for (idx i = first, merged = 0; i < last && merged <= W; i++) {
        const double *restrict z = Z + i * (W + 1), *restrict sum = ring.sum;
        double *restrict row = ring_row(ring, i), *restrict out = factor + i * (W + 1);
        earlier_products(ring, W, i);
        double pivot = z[0] - sum[0], inverse = 1 / pivot;
        int sound = pivot > 0 && pivot < INFINITY;
        for (idx k = 1; k <= W; k++) row[k] = sound ? (z[k] - sum[k]) * inverse : 0;
        row[0] = sound ? pivot : 0;
        if (again) {
            int same = fabs(row[0] - out[0]) <= MERGED * row[0];
            for (idx k = 1; k <= LESSER(W, last - 1 - i); k++) {
                double change = row[k] - out[k];
                same &= change * change * row[0] <= MERGED * MERGED * z[k * (W + 1)];
            }
            merged = same && i + W < last ? merged + 1 : 0;
        }
        for (idx k = 0; k <= W; k++) out[k] = row[k];
    }
    free(ring.rows);
    return 0;
}

/* L u = b. */
VECTORISED void band_forward(const double *factor, idx W, const double *b, double *u, idx first, idx last,
                             int again) {
    for (idx i = first, merged = 0; i < last && merged <= W; i++) {
        const double *row = factor + i * (W + 1);
        double value = b[i];
        for (idx k = W; k >= 1; k--) value -= row[-k * W] * u[i - k];
        if (again) merged = fabs(value - u[i]) <= MERGED * (fabs(value) + sqrt(row[0])) ? merged + 1 : 0;
        u[i] = value;
    }
}

/* D Lᵀ x = u. */
VECTORISED void band_backward(const double *factor, idx W, const double *u, double *x, idx first, idx last,
                              int again) {
    for (idx i = last - 1, merged = 0; i >= first && merged <= W; i--) {
        const double *row = factor + i * (W + 1);
        double value = u[i] / row[0];
        for (idx k = W; k >= 1; k--) value -= row[k] * x[i + k];
        if (again) merged = fabs(value - x[i]) <= MERGED * (fabs(value) + 1 / sqrt(row[0])) ? merged + 1 : 0;
        x[i] = value;
    }
}

/* So many vectors of row i of the inverse, from m beyond the diagonal. */
INLINE void from_later_rows(Ring ring, const double *l, idx W, idx i, idx m, const int parts) {
    lanes sums[PARTS] = {{0}};
    for (idx k = W; k >= 1; k--)
        for (int p = 0; p < parts; p++) sums[p] -= l[k] * AT(ring_row(ring, i + k) + W + m - k + p * LANES);
    for (int p = 0; p < parts; p++) AT(ring_row(ring, i) + W + m + p * LANES) = sums[p];
}

/* The band of width M ≥ W of the inverse, by Takahashi's recursion. Beyond W the same sum is the
 * collapse formula. The ring holds both sides of each row, with the diagonal at position W. */
VECTORISED int band_invert(const double *factor, idx W, double *S, idx M, idx first, idx last, int again) {
    Ring ring = ring_new(W, W + M);
    if (!ring.rows) return NO_MEMORY;
    for (idx i = last + W - 1, merged = 0; i >= first && merged <= W; i--) {
        const double *restrict l = factor + i * (W + 1);
        double *row = ring_row(ring, i) + W, *restrict out = S + i * (M + 1);
        if (i >= last) {
            memcpy(row, out, (M + 1) * sizeof(double));
        } else {
            idx m = 1;
            for (; m + 3 * LANES <= M; m += PARTS * LANES) from_later_rows(ring, l, W, i, m, PARTS);
            for (; m + LANES <= M; m += 3 * LANES) from_later_rows(ring, l, W, i, m, 3);
            if (m <= M) from_later_rows(ring, l, W, i, m, 1);
            double even = 1 / l[0], odd = 0;
            for (idx k = 1; k < W; k += 2) odd -= l[k] * row[k], even -= l[k + 1] * row[k + 1];
            row[0] = even + odd - (W % 2 ? l[W] * row[W] : 0);
            if (again) {
                int same = 1;
                for (idx m = 0; m <= LESSER(M, last - 1 - i); m++) {
                    double change = row[m] - out[m];
                    same &= change * change <= MERGED * MERGED * row[0] * (m ? out[m * (M + 1)] : row[0]);
                }
                merged = same && i + M < last ? merged + 1 : 0;
            }
            for (idx m = 0; m <= M; m++) out[m] = row[m];
        }
        for (idx k = 1; k <= W; k++) ring_row(ring, i + k)[W - k] = row[k];
    }
    free(ring.rows);
    return 0;
}

/* xᵀ L D Lᵀ x. */
VECTORISED double band_energy(const double *U, idx L, const double *x, idx first, idx last) {
    double total = 0;
    for (idx i = first; i < last; i++) {
        const double *u = U + i * (L + 1);
        double residual = x[i];
        for (idx k = 1; k <= L; k++) residual += u[k] * x[i + k];
        total += u[0] * residual * residual;
    }
    return total;
}

/* The collapse step for any W (equation 55 is W = 1): the entries from W + 1 to M away from the
 * diagonal that give S the greatest entropy. U is the projection of S's band. */
VECTORISED void band_collapse(const double *U, idx W, double *S, idx M, idx first, idx last) {
    for (idx i = last - 1; i >= first; i--) {
        double *restrict out = S + i * (M + 1);
        for (idx m = W + 1; m <= M; m++) out[m] = 0;
        for (idx k = 1; k <= W; k++) {
            const double u = U[i * (W + 1) + k], *restrict later = S + (i + k) * (M + 1) - k;
            for (idx m = W + 1; m <= M; m++) out[m] -= u * later[m];
        }
    }
}

/* Rows [first, last) of a band, written out on both sides of the diagonal. */
INLINE double *both_sides(const double *A, idx stride, idx w, idx first, idx last) {
    double *full = malloc(((last - first) * (2 * w + 1) + 1) * sizeof(double));
    for (idx i = first; full && i < last; i++) {
        double *centre = full + (i - first) * (2 * w + 1) + w;
        for (idx k = 0; k <= w; k++) centre[k] = A[i * stride + k], centre[-k] = A[(i - k) * stride + k];
    }
    return full;
}

/* The iterate step (equation 54), in place. It takes the mean of the formulas for (i, j) and
 * (j, i), which keeps S symmetric. `change` receives each row's largest relative change. */
VECTORISED int band_iterate(const double *Z, idx W, double *S, idx M, double relaxation, double *change,
                            idx first, idx last) {
    idx zs = 2 * W + 1, ss = 4 * W + 1;
    double *z = both_sides(Z, W + 1, W, first, last + W), *s = both_sides(S, M + 1, 2 * W, first - W, last + W);
    double *columns = malloc((W + 1) * sizeof(double));
    int status = z && s && columns ? 0 : NO_MEMORY;
    for (idx i = first; i < last && !status; i++) {
        const double *zi = z + (i - first) * zs + W, *si = s + (i - first + W) * ss + 2 * W;
        double *restrict product = columns, largest = 0;
        for (idx m = 0; m <= W; m++) product[m] = 0;
        for (idx k = -W; k <= W; k++)
            for (idx m = 0; m <= W; m++) product[m] += zi[k] * si[k * ss + m - k];
        for (idx m = 0; m <= W; m++) {
            const double *zj = zi + m * zs;
            double mirrored = 0;
            for (idx k = -W; k <= W; k++) mirrored += zj[k] * si[m + k];
            double step = relaxation * ((m ? 0 : 1 / zi[0]) - (product[m] / zi[0] + mirrored / zj[0]) / 2);
            double relative = step * step / (si[0] * si[m * ss]);
            largest = relative <= largest ? largest : relative >= 0 ? relative : INFINITY;
            S[i * (M + 1) + m] += step;
        }
        change[i - first] = sqrt(largest);
    }
    free(z), free(s), free(columns);
    return status;
}
