"""The estimators of Wang, Wang and Li with dense matrices and a weight on each cluster.

Differentiating by those weights gives the stacked sandwich, and zeroing one gives the jackknife.
"""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, logit

from tests.methods.stepped_wedge.literal import regressors

INVERSE_LINKS = {"gaussian": lambda x: x, "binomial": expit, "poisson": np.exp}
VARIANCES = {"gaussian": np.ones_like, "binomial": lambda m: m * (1 - m), "poisson": lambda m: m}
SCALES = {"difference": lambda m: m, "ratio": np.log, "odds_ratio": logit}


class Dense:
    def __init__(self, data, effect, covariates=("age", "sex")):
        self.effect = effect
        self.data, self.h, _ = regressors(data, effect)
        self.months = sorted(self.data.month.unique())
        self.period = np.searchsorted(self.months, self.data.month)
        self.z = self.data[list(covariates)].to_numpy(float)
        self.x, self.y = np.hstack([np.eye(len(self.months))[self.period], self.h, self.z]), self.data.y.to_numpy(float)
        self.rows = [np.flatnonzero(self.data.ward == ward) for ward in sorted(self.data.ward.unique())]
        self.starts = np.array([self.data.start.fillna(np.inf).iloc[rows[0]] for rows in self.rows])

    def covariance(self, rows, cluster=0, cluster_period=0, residual=1, decay=1):
        lag = abs(self.period[rows, None] - self.period[rows])
        return cluster * decay**lag + cluster_period * (lag == 0) + residual * np.eye(len(rows))

    def log_likelihoods(self, beta, components):
        return np.array(
            [
                stats.multivariate_normal.logpdf(self.y[r], self.x[r] @ beta, self.covariance(r, **components))
                for r in self.rows
            ]
        )

    def solve(self, family, inverses, weights, start):
        def score(beta):
            mean = INVERSE_LINKS[family](self.x @ beta)
            root = np.sqrt(VARIANCES[family](mean))
            errors = (self.y - mean) / root
            return sum(
                w * self.x[r].T * root[r] @ v @ errors[r] for r, v, w in zip(self.rows, inverses, weights, strict=True)
            )

        return optimize.root(score, start, tol=1e-13).x

    def marginal(self, family, scale, inverses, weights, beta):
        periods, effects = len(self.months), self.h.shape[1]
        row_weights = np.zeros(len(self.y))
        for rows, weight in zip(self.rows, weights, strict=True):
            row_weights[rows] = weight

        def level(period, effect):
            eta = beta[period] + effect + self.z @ beta[periods + effects :]
            return SCALES[scale](np.average(INVERSE_LINKS[family](eta), weights=row_weights))

        delta = np.array(
            [[level(j, b) - level(j, 0) for b in beta[periods : periods + effects]] for j in range(periods)]
        )
        if self.effect in ("period", "saturated"):
            return delta[self.period[self.h.argmax(axis=0)], range(effects)]
        duration = np.array(self.months) - self.starts[:, None] + 1
        h = (duration >= 1)[..., None] if self.effect == "constant" else duration[..., None] == 1 + np.arange(effects)
        d, v = self.h - np.average(h, axis=0, weights=weights)[self.period], (self.h * delta[self.period]).sum(axis=1)
        left = [w * d[r].T @ inverse for r, inverse, w in zip(self.rows, inverses, weights, strict=True)]
        return np.linalg.solve(
            sum(a @ self.h[r] for a, r in zip(left, self.rows, strict=True)),
            sum(a @ v[r] for a, r in zip(left, self.rows, strict=True)),
        )

    def analyse(self, family, scale, components, correction):
        """Effects (logarithms, for ratios) and their covariance, with the working covariance held fixed."""
        inverses, ones = [np.linalg.inv(self.covariance(r, **components)) for r in self.rows], np.ones(len(self.rows))
        beta = self.solve(family, inverses, ones, np.zeros(self.x.shape[1]))

        def estimate(weights):
            return self.marginal(family, scale, inverses, weights, self.solve(family, inverses, weights, beta))

        if correction == "jackknife":
            deleted = np.array([estimate(ones - own) for own in np.eye(len(ones))])
            return estimate(ones), np.atleast_2d(np.cov(deleted.T)) * (len(ones) - 1) ** 2 / len(ones)
        influence = (
            np.array([estimate(ones + step) - estimate(ones - step) for step in 1e-3 * np.eye(len(ones))]) / 2e-3
        )
        return estimate(ones), influence.T @ influence
