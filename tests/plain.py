"""A slow, row-by-row GMM for one random slope, in the user's units. It shares no code with ccrm."""

from math import comb

import numpy as np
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
