"""Dense references, written from the definitions and sharing no code with the package."""

from types import SimpleNamespace

import numpy as np


def banded_inverse(S, L):
    """The L-banded matrix whose inverse equals S within the band: cliques less their overlaps."""
    n, Z = len(S), np.zeros_like(S)
    L = min(L, n - 1)
    for i in range(n - L):
        Z[i : i + L + 1, i : i + L + 1] += np.linalg.inv(S[i : i + L + 1, i : i + L + 1])
        if i and L:
            Z[i : i + L, i : i + L] -= np.linalg.inv(S[i : i + L, i : i + L])
    return Z


def kalman(F, Q, H, R, mean, S, y, B=None, u=None, L=None, E=None):
    """The Kalman filter; with L, each prior is first replaced by its maximum-entropy completion."""
    means, covariances, loglikelihood = [], [], []
    for step, row in enumerate(y):
        if step:
            mean, S = F @ mean + (0 if B is None else B @ u[step - 1]), F @ S @ F.T + Q
        if L is not None:
            S = np.linalg.inv(banded_inverse(S, L))
        if step and E is not None:
            mean, S = np.linalg.solve(E, mean), np.linalg.solve(E, np.linalg.solve(E, S).T)
        seen = ~np.isnan(row)
        C, noise = H[seen], R[np.ix_(seen, seen)]
        innovation, spread = row[seen] - C @ mean, C @ S @ C.T + noise
        gain = np.linalg.solve(spread, C @ S).T
        keep = np.eye(len(S)) - gain @ C
        mean, S = mean + gain @ innovation, keep @ S @ keep.T + gain @ noise @ gain.T
        means.append(mean)
        covariances.append(S)
        quadratic = innovation @ np.linalg.solve(spread, innovation)
        loglikelihood.append(-0.5 * (np.linalg.slogdet(2 * np.pi * spread)[1] + quadratic))
    variance = np.array([S.diagonal() for S in covariances])
    return SimpleNamespace(
        mean=np.array(means), variance=variance, covariance=covariances, loglikelihood=np.array(loglikelihood)
    )


def matern32(points, length):
    r = np.sqrt(3) * np.linalg.norm(points[:, None] - points[None], axis=-1) / length
    return (1 + r) * np.exp(-r)
