"""The Kalman filter in decimal arithmetic of 400 digits, written from its definition."""

from decimal import Decimal, localcontext
from types import SimpleNamespace

import numpy as np


def precise(array):
    return np.frompyfunc(Decimal, 1, 1)(np.asarray(array, float))


def inverse(matrix):
    size = len(matrix)
    rows = np.hstack([matrix, precise(np.eye(size))])
    for k in range(size):
        rows[k] = rows[k] / rows[k, k]
        others = np.arange(size) != k
        rows[others] -= np.outer(rows[others, k], rows[k])
    return rows[:, size:]


def kalman(F, Q, H, R, mean, S, y, B=None, u=None, E=None, G=None):
    """The sensors' noises join the state, so that the readings can be taken one by one. G is a factor of Q."""
    with localcontext(prec=400):
        n, m = len(F), len(H)
        solve = inverse(precise(np.eye(n) if E is None else E))
        load = solve if G is None else solve @ precise(G)
        A, noise = solve @ precise(F), load @ precise(Q) @ load.T
        reads, mean, S = precise(np.hstack([H, np.eye(m)])), precise(mean), precise(S)
        means, covariances, loglikelihood = [], [], np.zeros(len(y))
        for step, row in enumerate(y):
            if step:
                drive = 0 if B is None else solve @ precise(B) @ precise(u[step - 1])
                mean, S = A @ mean + drive, A @ S @ A.T + noise
            joint, mean = precise(np.zeros((n + m, n + m))), np.append(mean, precise(np.zeros(m)))
            joint[:n, :n], joint[n:, n:] = S, precise(R)
            for sensor in np.flatnonzero(~np.isnan(row)):
                cross = joint @ reads[sensor]
                spread, innovation = reads[sensor] @ cross, Decimal(row[sensor]) - reads[sensor] @ mean
                if spread > Decimal("1e-200"):  # or else it repeats what is known
                    mean, joint = mean + cross * (innovation / spread), joint - np.outer(cross, cross / spread)
                    loglikelihood[step] -= (np.log(2 * np.pi * float(spread)) + float(innovation**2 / spread)) / 2
            mean, S = mean[:n], joint[:n, :n]
            means.append(mean.astype(float))
            covariances.append(S.astype(float))
    variance = np.array([S.diagonal() for S in covariances]).clip(0)
    return SimpleNamespace(mean=np.array(means), variance=variance, covariance=covariances, loglikelihood=loglikelihood)


def smoother(F, Q, H, R, mean, S, y, B=None, u=None, E=None):
    """The filter's last estimate of all steps' states together, which gives their `joint` covariance too."""
    with localcontext(prec=120):
        n, m, steps = len(F), len(H), len(y)
        solve = inverse(precise(np.eye(n) if E is None else E))
        A, noise = solve @ precise(F), solve @ precise(Q) @ solve.T
        mean, joint = precise(mean), precise(S)
        for step, row in enumerate(y):
            if step:
                drive = 0 if B is None else solve @ precise(B) @ precise(u[step - 1])
                mean, cross = np.append(mean, A @ mean[-n:] + drive), A @ joint[-n:]
                joint = np.block([[joint, cross.T], [cross, cross[:, -n:] @ A.T + noise]])
            mean, joint = np.append(mean, precise(np.zeros(m))), np.pad(joint, (0, m), constant_values=Decimal(0))
            joint[-m:, -m:] = precise(R)
            for sensor in np.flatnonzero(~np.isnan(row)):
                reads = precise(np.append(H[sensor], np.eye(m)[sensor]))
                cross = joint[:, -n - m :] @ reads
                spread, innovation = reads @ cross[-n - m :], Decimal(row[sensor]) - reads @ mean[-n - m :]
                if spread > Decimal("1e-60"):
                    mean, joint = mean + cross * (innovation / spread), joint - np.outer(cross, cross / spread)
            mean, joint = mean[:-m], joint[:-m, :-m]
    joint = joint.astype(float)
    np.fill_diagonal(joint, joint.diagonal().clip(0))
    return SimpleNamespace(
        mean=mean.astype(float).reshape(steps, n), variance=joint.diagonal().reshape(steps, n), joint=joint
    )
