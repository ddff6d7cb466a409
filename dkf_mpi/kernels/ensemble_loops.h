/* The inner loops of the ensemble filter and of the Lorenz models. A row holds one variable in every member. */
#include "simd.h"

INLINE double dot(const double *a, const double *b, idx count) {
    lanes sums = {0};
    idx k = 0;
    for (; k + LANES <= count; k += LANES) sums += AT(a + k) * AT(b + k);
    double total = lane_sum(sums);
    for (; k < count; k++) total += a[k] * b[k];
    return total;
}

/* Gaspari and Cohn (1999), equation 4.10, for a distance z in half-widths. */
INLINE double taper(double z) {
    if (z <= 1) return 1 + z * z * (-5. / 3 + z * (5. / 8 + z * (0.5 - 0.25 * z)));
    return z < 2 ? 4 - 2 / (3 * z) + z * (-5 + z * (5. / 3 + z * (5. / 8 + z * (z / 12 - 0.5)))) : 0;
}

/* Places and periods are in half-widths. With no axes, nothing is tapered. */
INLINE double weight_between(const double *a, const double *b, const double *periods, idx axes) {
    double square = 0;
    for (idx k = 0; k < axes; k++) {
        double along = fabs(a[k] - b[k]);
        along = LESSER(along, periods[k] - along);
        square += along * along;
    }
    return square < 4 ? taper(sqrt(square)) : 0;
}

/* Equation 3 of Choi, How and Hansen, for one sensor and the listed rows. A sensor's row holds its
   perturbations, then what a unit of covariance adds to the mean and takes from the perturbations. */
VECTORISED void absorb_sensor(double *X, double *mean, const double *places, const int64_t *rows, idx count,
                              idx stride, idx members, const double *sensor, const double *place,
                              const double *periods, idx axes) {
    double shift = sensor[members], shrink = sensor[members + 1];
    if (shrink == 0) return;
    for (idx r = 0; r < count; r++) {
        double weight = weight_between(places + rows[r] * axes, place, periods, axes);
        if (weight <= 0) continue;
        double *restrict x = X + rows[r] * stride;
        double covariance = weight * dot(x, sensor, members), step = shrink * covariance;
        mean[rows[r]] += shift * covariance;
        for (idx k = 0; k < members; k++) x[k] -= step * sensor[k];
    }
}

/* One stage of Runge-Kutta on equation 21: total += share * slope, next = start + reach * slope.
   A row of `stencil` lists the state itself, then its neighbours at +1, -1 and -2 along each axis;
   -1 stands for the constant beyond an edge. */
VECTORISED void lorenz_stage(const double *Y, const double *edge, const int64_t *stencil, idx rows, idx axes,
                             idx members, double forcing, double mu, const double *start, double share,
                             double *restrict total, double reach, double *restrict next) {
    for (idx i = 0; i < rows; i++, stencil += 1 + 3 * axes) {
        const double *y[7];
        for (idx k = 0; k < 7; k++) y[k] = k <= 3 * axes && stencil[k] >= 0 ? Y + stencil[k] * members : edge;
        for (idx k = 0; k < members; k++) {
            double slope = (y[1][k] - y[3][k]) * y[2][k] + mu * (y[4][k] - y[6][k]) * y[5][k] - y[0][k] + forcing;
            total[i * members + k] += share * slope;
            next[i * members + k] = start[i * members + k] + reach * slope;
        }
    }
}
