"""The same conditions in statsmodels' GMM, set up as a careful user would.

It gets standardised data, powers computed once, the paper's starting values, and only two
minimisations where ccrm makes four. It skips the first-step correction of the standard errors.
"""

import numpy as np
from statsmodels.sandbox.regression.gmm import GMM

import ccrm


class _Peer(GMM):
    def momcond(self, params: np.ndarray) -> np.ndarray:
        pi, low, high, s1, s2, s3 = params
        m1, m2, m3 = (pi * low**r + (1 - pi) * high**r for r in (1, 2, 3))
        x, e = self.x_powers, self.e_powers
        out = np.empty((9, x.shape[1]))
        np.multiply(s1 + m1 * x[1] - e[1], x[:4], out=out[:4])
        np.multiply(s2 + 2 * s1 * m1 * x[1] + m2 * x[2] - e[2], x[:3], out=out[4:7])
        third = s3 + 3 * s2 * m1 * x[1] + 3 * s1 * m2 * x[2] + m3 * x[3] - e[3]
        np.multiply(third, x[:2], out=out[7:])
        return out.T


def fit(y: np.ndarray, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(pi, b_1, b_2), and their standard errors."""
    design = np.column_stack([np.ones(len(y)), x, z])
    phi = np.linalg.lstsq(design, y)[0]
    residual = y - design @ phi
    e, t, unit = residual / residual.std(), x / x.std(), residual.std() / x.std()
    model = _Peer(e, t, None, k_moms=9, k_params=6)
    model.x_powers, model.e_powers = (np.vander(v, 4, increasing=True).T.copy() for v in (t, e))
    (m2, s2), (m3, s3) = (np.polyfit(model.x_powers[r], model.e_powers[r], 1) for r in (2, 3))
    support, shares = ccrm.invert_moments([0, m2, m3])
    start = np.array([shares[0], *support, 0, s2, s3])
    weights = np.cov(model.momcond(start).T)
    result = model.fit(start, maxiter=2, inv_weights=weights, optim_args={"disp": 0})
    units = np.array([1, unit, unit])
    return result.params[:3] * units + [0, phi[1], phi[1]], result.bse[:3] * units
