"""The generic GMM driver, for conditions g = C(theta) f(data). Internal: use `ccrm.fit_system`.

It sees the data only through the mean and covariance of f, and the model only through a
compiled kernel.
"""

__all__: list[str] = []
