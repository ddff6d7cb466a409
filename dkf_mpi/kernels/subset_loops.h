/* Depth-first walks over the subsets of the candidates, after Choi, How and Hansen's equations 9 and 12.
   Row k of a factor and row k + 1 of the variances belong to the k-th site chosen. */
#include "simd.h"

/* A subset must beat the best by this factor, so that rounding cannot reorder equals. */
#define CLEARLY (1 + 1e-10)

typedef struct {
    const double *covariance; /* of the readings, noise included */
    double *factor, *variance;
} Side;

typedef struct {
    idx size, count, region;
    Side prior, given; /* the second is conditioned on the verification region */
    double *cross;     /* count x size x region: covariances with the whitened region */
    double *left;      /* (count + 1) x region x region: the region's conditional covariance */
    int64_t *path, *best;
    double record;     /* exp(2 * information) of the best subset */
} Walk;

/* Conditions the candidates after `site` on it: one more row of a Cholesky factor. */
INLINE void condition(const Side *side, idx size, idx depth, idx site) {
    double *restrict row = side->factor + depth * size, *restrict after = side->variance + (depth + 1) * size;
    const double *restrict before = side->variance + depth * size, *restrict own = side->covariance + site * size;
    double scale = 1 / sqrt(before[site]);
    /* Whole vectors, ending at the last candidate; what they leave before `site` is never read. */
    idx end = size;
    for (; end > site + 1 && end >= LANES; end -= LANES) {
        idx j = end - LANES;
        lanes sum = AT(own + j);
        for (idx k = 0; k < depth; k++) sum -= side->factor[k * size + site] * AT(side->factor + k * size + j);
        sum *= scale;
        AT(row + j) = sum;
        AT(after + j) = AT(before + j) - sum * sum;
    }
    for (idx j = site + 1; j < end; j++) {
        double sum = own[j];
        for (idx k = 0; k < depth; k++) sum -= side->factor[k * size + site] * side->factor[k * size + j];
        row[j] = sum * scale;
        after[j] = before[j] - row[j] * row[j];
    }
}

INLINE void consider(Walk *walk, idx site, double ratio) {
    if (!(ratio > walk->record * CLEARLY)) return;
    walk->record = ratio;
    walk->path[walk->count - 1] = site;
    memcpy(walk->best, walk->path, walk->count * sizeof(int64_t));
}

/* The first `fixed` entries of the path are given. */
VECTORISED void walk_backward(Walk *walk, idx depth, idx first, idx fixed, double ratio) {
    idx size = walk->size, last = size - (walk->count - 1 - depth);
    const double *prior = walk->prior.variance + depth * size, *given = walk->given.variance + depth * size;
    if (depth == walk->count - 1) {
        double needed = walk->record / ratio;
        int64_t better = 0;
        for (idx j = first; j < last; j++) better |= prior[j] > needed * given[j];
        for (idx j = first; better && j < last; j++) consider(walk, j, ratio * prior[j] / given[j]);
        return;
    }
    if (depth < fixed) first = walk->path[depth], last = first + 1;
    for (idx site = first; site < last; site++) {
        walk->path[depth] = site;
        condition(&walk->prior, size, depth, site);
        condition(&walk->given, size, depth, site);
        walk_backward(walk, depth + 1, site + 1, fixed, ratio * prior[site] / given[site]);
    }
}

/* The lower triangle of P - g g' / variance. */
INLINE void downdate(const double *P, const double *g, double variance, idx size, double *restrict out) {
    for (idx i = 0; i < size; i++) {
        double scaled = g[i] / variance;
        for (idx j = 0; j <= i; j++) out[i * size + j] = P[i * size + j] - scaled * g[j];
    }
}

/* By elimination, which overwrites the lower triangle. */
INLINE double determinant(double *P, idx size) {
    double product = 1;
    for (idx k = size - 1; k >= 0; k--) {
        const double *pivot = P + k * size;
        product *= pivot[k];
        for (idx i = 0; i < k; i++) {
            double scaled = pivot[i] / pivot[k];
            for (idx j = 0; j <= i; j++) P[i * size + j] -= scaled * pivot[j];
        }
    }
    return product;
}

VECTORISED void walk_forward(Walk *walk, idx depth, idx first, idx fixed) {
    idx size = walk->size, region = walk->region, last = size - (walk->count - 1 - depth);
    const double *variance = walk->prior.variance + depth * size, *row = walk->prior.factor + depth * size;
    double *cross = walk->cross + depth * size * region, *left = walk->left + depth * region * region;
    if (depth < fixed) first = walk->path[depth], last = first + 1;
    for (idx site = first; site < last; site++) {
        const double *own = cross + site * region;
        downdate(left, own, variance[site], region, left + region * region);
        if (depth == walk->count - 1) {
            consider(walk, site, 1 / determinant(left + region * region, region));
            continue;
        }
        walk->path[depth] = site;
        condition(&walk->prior, size, depth, site);
        for (idx j = site + 1; j < size; j++) {
            double gain = row[j] / sqrt(variance[site]);
            for (idx k = 0; k < region; k++) cross[(size + j) * region + k] = cross[j * region + k] - gain * own[k];
        }
        walk_forward(walk, depth + 1, site + 1, fixed);
    }
}
