"""A slow, row-by-row GMM for one random slope, in the user's units. It shares no code with ccrm."""

from math import comb

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import least_squares


def conditions(y, x, m, sigma, S):
    """One row for each observation, one column for each (r, s)."""
    m, sigma = [1, *m], [1, *sigma]
    columns = []
    for r in range(1, len(m)):
        residual = sum(comb(r, q) * sigma[q] * m[r - q] * x ** (r - q) for q in range(r + 1)) - y**r
        columns += [residual * x**s for s in range(S - r + 1)]
    return np.column_stack(columns)


def derivative(function, point):
    steps = 1e-30j * np.eye(len(point))
    return np.column_stack([function(point + step).imag * 1e30 for step in steps])


class PlainGMM:
    """K = 2 over free moments: theta = (m_1, m_2, m_3, sigma_1, sigma_2, sigma_3)."""

    def __init__(self, y, x, z, S=4, weights=None, cluster=None):
        self.x, self.S, self.cluster = x, S, cluster
        self.a = np.ones(len(y)) if weights is None else weights / weights.mean()
        self.w = np.column_stack([np.ones(len(y)), x, z])
        root = np.sqrt(self.a)
        self.phi = np.linalg.lstsq(self.w * root[:, None], y * root)[0]
        self.residual = y - self.w @ self.phi
        self.y = self.residual + x * self.phi[1]

    def rows(self, theta, y=None):
        return conditions(self.y if y is None else y, self.x, theta[:3], theta[3:], self.S)

    def mean(self, theta, y=None):
        return self.a @ self.rows(theta, y) / len(self.x)

    def covariance(self, rows):
        totals = (rows - self.a @ rows / len(rows)) * self.a[:, None]
        if self.cluster is not None:
            totals = np.array([totals[self.cluster == c].sum(0) for c in np.unique(self.cluster)])
        return totals.T @ totals / len(rows)

    def whitener(self, theta):
        return np.linalg.inv(np.linalg.cholesky(self.covariance(self.rows(theta))))

    def minimise(self, start, whitener, complete=lambda free: free):
        """The minimiser, and n times the objective."""

        def whitened(free):
            return whitener @ self.mean(complete(free))

        fit = least_squares(whitened, start, "cs", xtol=1e-14, ftol=1e-14, gtol=1e-14)
        return complete(fit.x), 2 * fit.cost * len(self.x)

    def start(self):
        """The recursive solution on the residual, moved back to the outcome."""
        e, x, b = self.residual, self.x, self.phi[1]

        def regress(target, r):
            root = np.sqrt(self.a)
            return np.linalg.lstsq(np.column_stack([root, root * x**r]), root * target)[0]

        sigma_2, v2 = regress(e**2, 2)
        sigma_3, v3 = regress(e**3, 3)
        return np.array([b, v2 + b**2, v3 + 3 * v2 * b + b**3, 0, sigma_2, sigma_3])

    def fit(self, steps):
        theta = self.start()
        for _ in range(steps):
            theta = self.minimise(theta, self.whitener(theta))[0]
        return theta

    def inference(self, theta):
        """The sandwich covariance and the J statistic, with the first-step correction."""
        n, z = len(self.x), self.w[:, 2:] - self.a @ self.w[:, 2:] / len(self.x)
        jacobian, whitener = derivative(self.mean, theta), self.whitener(theta)
        in_gamma = derivative(lambda d: self.mean(theta, self.y - z @ d), np.zeros(z.shape[1]))
        bread = np.linalg.inv((self.w.T * self.a) @ self.w / n)
        psi = self.rows(theta) + (self.w * self.residual[:, None]) @ bread[:, 2:] @ in_gamma.T
        scores, influence = self.covariance(psi), np.linalg.pinv(whitener @ jacobian) @ whitener
        off = np.linalg.svd(jacobian)[0][:, len(theta) :]
        g = off.T @ self.mean(theta)
        j = n * g @ np.linalg.solve(off.T @ scores @ off, g)
        return influence @ scores @ influence.T / n, j


def plain_optimal(y, x, z, law, polynomials, weights, cluster):
    """One round of optimal GMM with K = 2, given the working law and the pilot's polynomials.

    Both are in units of the residual's and x's standard deviations. Returns (pi_1, b_1, b_2),
    their standard errors, and J.
    """
    first, n = PlainGMM(y, x, z, weights=weights, cluster=cluster), len(y)
    a, orders = first.a, (1, 2, 3)
    sd, centre = np.sqrt(a @ first.residual**2 / n), a @ x / n
    spread = np.sqrt(a @ (x - centre) ** 2 / n)
    e, t = first.residual / sd, (x - centre) / spread
    P, W = np.zeros((n, 3, 9)), np.zeros((n, 3, 3))
    for i in range(n):
        d = law.coefficients @ [1, t[i]]
        mu = [
            sum(comb(k, q) * law.errors[q] * law.shares @ d ** (k - q) for q in range(k + 1))
            for k in range(7)
        ]
        W[i] = np.linalg.inv([[mu[r + s] - mu[r] * mu[s] for s in orders] for r in orders])
        P[i, 0, :2], P[i, 1, 2:5], P[i, 2, 5:] = (t[i] ** np.arange(r + 1) for r in orders)
    instruments = P.transpose(0, 2, 1) @ W

    def rows(means, residual=e):
        return (instruments @ (residual[:, None] ** orders - means)[..., None])[..., 0]

    def mean(theta):
        pi, low, high, *sigma = theta
        m, sigma = [pi * low**r + (1 - pi) * high**r for r in range(4)], [1, *sigma]
        means = [
            sum(comb(r, q) * sigma[q] * m[r - q] * (x / spread) ** (r - q) for q in range(r + 1))
            for r in orders
        ]
        return a @ rows(np.transpose(means)) / n

    pilot, centred = P @ polynomials, z - a @ z / n
    in_gamma = derivative(lambda g: a @ rows(pilot, e - centred @ g) / n, np.zeros(z.shape[1]))
    bread = np.linalg.inv((first.w.T * a) @ first.w / n)
    scores = first.covariance(rows(pilot) + (first.w * e[:, None]) @ bread[:, 2:] @ in_gamma.T)
    floor = np.tensordot(a**2, instruments @ P, 1) / n * (1 + n / 1e4) ** -0.25
    ratios, axes = eigh(scores, floor)
    whitener = (axes / np.sqrt(np.maximum(ratios, 1))).T
    start = [law.shares[0], *law.coefficients[:, 1], 0, 0.8, 0]
    fit = least_squares(
        lambda theta: whitener @ mean(theta), start, "cs", xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    units = np.array([1, sd / spread, sd / spread])
    errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) / n)[:3]
    return fit.x[:3] * units + [0, first.phi[1], first.phi[1]], errors * units, 2 * fit.cost * n
