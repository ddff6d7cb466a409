"""Dense references, written from the definitions and sharing no code with the package."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg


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


def gaspari_cohn(z):
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0))


def projection(basis, gram):
    return np.linalg.solve(basis.T @ gram @ basis, basis.T @ gram)


def reduced(F, Q, H, R, mean, S, y, basis, gram, B, u, E):
    """Aalto's Algorithm 2.3, with the order of Q's factors as in his equation 18."""
    A, noise, Pi = np.linalg.solve(E, F), np.linalg.solve(E, np.linalg.solve(E, Q).T), projection(basis, gram)
    lift, coarse, estimate = basis, np.zeros((len(Pi), len(Pi))), np.zeros(len(Pi))
    means, variances, loglikelihood = [], [], []
    for step, row in enumerate(y):
        if step:
            mean, S, lift = A @ mean + np.linalg.solve(E, B @ u[step - 1]), A @ S @ A.T + noise, A @ lift
        seen = ~np.isnan(row)
        C, P = H[seen], S - lift @ coarse @ lift.T
        spread = C @ P @ C.T + R[np.ix_(seen, seen)]
        K, innovation = np.linalg.solve(spread, C @ P).T, row[seen] - C @ (mean + lift @ estimate)
        V = (lift @ coarse @ lift.T + K @ spread @ K.T) @ Pi.T
        estimate, coarse = Pi @ (lift @ estimate + K @ innovation), Pi @ V
        lift = basis + (V - basis @ coarse) @ np.linalg.pinv(coarse, 1e-13)
        means.append(mean + lift @ estimate)
        variances.append(np.diag(S - lift @ coarse @ lift.T))
        loglikelihood.append(
            -0.5 * (np.linalg.slogdet(2 * np.pi * spread)[1] + innovation @ np.linalg.solve(spread, innovation))
        )
    return SimpleNamespace(mean=np.array(means), variance=np.array(variances), loglikelihood=np.array(loglikelihood))


def stationary_reduced(F, Q, H, R, y, basis, gram, E, **_):
    """Section 6.1, for a zero prior mean."""
    A, noise, Pi = np.linalg.solve(E, F), np.linalg.solve(E, np.linalg.solve(E, Q).T), projection(basis, gram)
    S = scipy.linalg.solve_discrete_lyapunov(A, noise)
    lift = S @ Pi.T @ np.linalg.inv(Pi @ S @ Pi.T)
    V = S - lift @ Pi @ S
    model = {"F": Pi @ A @ lift, "Q": Pi @ (noise + A @ V @ A.T) @ Pi.T, "H": H @ lift, "R": R}
    prior = scipy.linalg.solve_discrete_are(model["F"].T, model["H"].T, (model["Q"] + model["Q"].T) / 2, R)
    result = kalman(**model, mean=np.zeros(len(Pi)), S=prior, y=y)
    result.mean, result.variance = (
        result.mean @ lift.T,
        np.array([np.diag(lift @ P @ lift.T + V) for P in result.covariance]),
    )
    return result


def consensus(F, Q, H, R, mean, S, y, B, u, agents, edges):
    """Das and Moura's Algorithms 1 and 2 with the pseudo-state as a variable of its own.

    Every error is a matrix on the independent noises so far, so that a covariance is a product.
    """
    M, count, steps = len(F), max(agents) + 1, len(y)
    G = H.T @ np.linalg.solve(R, H)
    G_plus = np.linalg.pinv(G, 1e-10)
    hidden = np.eye(M) - G_plus @ G
    noises = scipy.linalg.block_diag(*map(np.linalg.cholesky, [S, R] + [Q, R] * (steps - 1))).reshape(
        steps, M + len(R), -1
    )
    # Each estimate is its value on the data in column 0, and then its dependence on the noises.
    truth = np.column_stack([np.zeros(M), noises[0, :M]])
    x = [np.column_stack([mean, 0 * noises[0, :M]]) for _ in range(count)]
    pseudo, means, variances = [G @ estimate for estimate in x], [], []

    def regress(error, innovation):
        return error[:, 1:] @ scipy.linalg.pinv(innovation[:, 1:], atol=1e-8, rtol=0) @ innovation

    for step, row in enumerate(y):
        if step:
            drive = np.zeros_like(truth)
            drive[:, 0] = B @ u[step - 1]
            truth = F @ truth + np.column_stack([np.zeros(M), noises[step, :M]])
            pseudo = [G @ (F @ (G_plus @ p + hidden @ e) + drive) for p, e in zip(pseudo, x, strict=True)]
            x = [F @ estimate + drive for estimate in x]
        z, updated = np.column_stack([row, H @ truth[:, 1:] + noises[step, M:]]), []
        for n in range(count):
            own = (np.array(agents) == n) & ~np.isnan(row)
            weight = H[own].T @ np.linalg.inv(R[np.ix_(own, own)])
            news = [pseudo[a + b - n] - pseudo[n] for a, b in edges if n in (a, b)]
            news.append(weight @ (z[own] - H[own] @ (G_plus @ pseudo[n] + hidden @ x[n])))
            updated.append(pseudo[n] + regress(G @ truth - pseudo[n], np.vstack(news)))
            x[n] = x[n] + regress(truth - x[n], updated[n] - G @ x[n])
        pseudo = updated
        means.append([estimate[:, 0] for estimate in x])
        variances.append([((truth - estimate)[:, 1:] ** 2).sum(axis=1) for estimate in x])
    return np.array(means), np.array(variances)


def smoother(F, Q, H, R, mean, S, y, B=None, u=None, E=None):
    """The Rauch–Tung–Striebel smoother. `gains[k]` times the covariance at k + 1 is that between the two steps."""
    filtered = kalman(F, Q, H, R, mean, S, y, B, u, E=E)
    solve = np.eye(len(F)) if E is None else np.linalg.inv(E)
    A, noise = solve @ F, solve @ Q @ solve.T
    means, covariances, gains = [filtered.mean[-1]], [filtered.covariance[-1]], []
    for step in reversed(range(len(y) - 1)):
        mean, S = filtered.mean[step], filtered.covariance[step]
        predicted, P = A @ mean + (0 if B is None else solve @ B @ u[step]), A @ S @ A.T + noise
        gain = S @ A.T @ np.linalg.pinv(P, 1e-12, hermitian=True)
        means.insert(0, mean + gain @ (means[0] - predicted))
        covariances.insert(0, S + gain @ (covariances[0] - P) @ gain.T)
        gains.insert(0, gain)
    variance = np.array([S.diagonal() for S in covariances])
    return SimpleNamespace(mean=np.array(means), variance=variance, covariance=covariances, gains=gains)
