"""A dense filter and smoother for models that change or are not linear. It shares no code with the package."""

from types import SimpleNamespace

import numpy as np


def extended(step, noise, read, sensor_noise, mean, S, y):
    """`step(x, k)` and `read(x, k)` give a value and its Jacobian; `noise(k)` and `sensor_noise(k)` a covariance."""
    priors, posteriors, jacobians, loglikelihood = [], [], [], []
    for k, row in enumerate(y):
        if k:
            mean, F = step(mean, k - 1)
            S = F @ S @ F.T + noise(k - 1)
            jacobians.append(F)
        priors.append((mean, S))
        seen = ~np.isnan(row)
        value, H = read(mean, k)
        innovation, H = (row - value)[seen], H[seen]
        spread = H @ S @ H.T + sensor_noise(k)[np.ix_(seen, seen)]
        gain = np.linalg.solve(spread, H @ S).T
        mean, S = mean + gain @ innovation, S - gain @ spread @ gain.T
        S = (S + S.T) / 2
        posteriors.append((mean, S))
        quadratic = innovation @ np.linalg.solve(spread, innovation)
        loglikelihood.append(-0.5 * (np.linalg.slogdet(2 * np.pi * spread)[1] + quadratic))
    smoothed = posteriors[-1:]
    for (mean, S), F, (ahead, P) in reversed(list(zip(posteriors, jacobians, priors[1:], strict=False))):
        gain = np.linalg.solve(P, F @ S).T
        smoothed.insert(0, (mean + gain @ (smoothed[0][0] - ahead), S + gain @ (smoothed[0][1] - P) @ gain.T))
    return _moments(
        posteriors, loglikelihood=np.array(loglikelihood), smoothed=_moments(smoothed), prior=_moments(priors)
    )


def linear(F, Q, H, R, mean, S, y, E=None, drive=lambda k: 0):
    """The matrices are functions of k."""

    def solved(matrix, k):
        return matrix if E is None else np.linalg.solve(E(k), matrix)

    def step(x, k):
        return solved(F(k) @ x + drive(k), k), solved(F(k), k)

    return extended(step, lambda k: solved(solved(Q(k), k).T, k), lambda x, k: (H(k) @ x, H(k)), R, mean, S, y)


def _moments(beliefs, **more):
    variance = np.array([S.diagonal() for _, S in beliefs])
    return SimpleNamespace(
        mean=np.array([mean for mean, _ in beliefs]), variance=variance, covariance=[S for _, S in beliefs], **more
    )
