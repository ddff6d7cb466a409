"""The serial square-root update and the Lorenz models' stages, on local arrays."""

from libc.math cimport NAN, isnan, sqrt
from libc.stdint cimport int64_t

ctypedef Py_ssize_t idx

cdef extern from "ensemble_loops.h":
    double dot(const double *a, const double *b, idx count)
    void absorb_sensor(double *X, double *mean, const double *places, const int64_t *rows, idx count, idx stride,
                       idx members, const double *sensor, const double *place, const double *periods, idx axes)
    void lorenz_stage(const double *Y, const double *edge, const int64_t *stencil, idx rows, idx axes, idx members,
                      double forcing, double mu, const double *start, double share, double *total, double reach,
                      double *next)


def absorb(double[:, ::1] X, double[::1] mean, const double[:, ::1] places, const int64_t[::1] rows,
           const int64_t[::1] row_starts, const double[:, ::1] sensors, const double[:, ::1] sensor_places,
           const int64_t[::1] nearby, const int64_t[::1] nearby_starts, const double[::1] periods):
    """Updates each cell of rows by the settled sensors listed for it, in their order."""
    cdef idx cell, at
    for cell in range(row_starts.shape[0] - 1):
        for at in range(nearby_starts[cell], nearby_starts[cell + 1]):
            absorb_sensor(&X[0, 0], &mean[0], &places[0, 0], &rows[row_starts[cell]],
                          row_starts[cell + 1] - row_starts[cell], X.shape[1], sensors.shape[1] - 2,
                          &sensors[nearby[at], 0], &sensor_places[nearby[at], 0], &periods[0], periods.shape[0])


def settle(double[:, ::1] Y, double[::1] excess, const double[:, ::1] places, const int64_t[::1] rows,
           const int64_t[::1] row_starts, const double[::1] periods, double[::1] variance):
    """Takes each box's sensors in turn, and updates the later ones of that box.

    The sensors have unit noise, and `excess` is the prediction less the value, NaN in a gap. Each row of Y gets
    its last two entries, and `variance` that of the sensor's innovation.
    """
    cdef idx members = Y.shape[1] - 2, box, at, j
    cdef double total
    for box in range(row_starts.shape[0] - 1):
        for at in range(row_starts[box], row_starts[box + 1]):
            j = rows[at]
            if isnan(excess[j]):
                Y[j, members] = Y[j, members + 1] = 0
                variance[j] = NAN
                continue
            variance[j] = total = 1 + dot(&Y[j, 0], &Y[j, 0], members) / (members - 1)
            Y[j, members] = -excess[j] / (total * (members - 1))
            Y[j, members + 1] = 1 / ((total + sqrt(total)) * (members - 1))
            absorb_sensor(&Y[0, 0], &excess[0], &places[0, 0], &rows[at] + 1, row_starts[box + 1] - at - 1,
                          members + 2, members, &Y[j, 0], &places[j, 0], &periods[0], periods.shape[0])


def runge_kutta_stage(const double[:, ::1] Y, const double[::1] edge, const int64_t[:, ::1] stencil, double forcing,
                      double mu, const double[:, ::1] start, double share, double[:, ::1] total, double reach,
                      double[:, ::1] following):
    lorenz_stage(&Y[0, 0], &edge[0], &stencil[0, 0], stencil.shape[0], stencil.shape[1] // 3, edge.shape[0], forcing,
                 mu, &start[0, 0], share, &total[0, 0], reach, &following[0, 0])
