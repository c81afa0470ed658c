"""Lyu and Wang's estimator written out with dense matrices, sharing no code with the library."""

import numpy as np
from scipy.linalg import sqrtm


def regressors(data, effect, probabilities=None):
    """The rows kept, their H, and its mean over the randomisation."""
    starts = data[data.on == 1].groupby("ward").month.min().reindex(data.ward.unique()).fillna(np.inf)
    if effect in ("period", "saturated"):
        data = data[data.month.isin(data.month[data.on == 0])]

    def key(month, start):
        if month < start:
            return None
        duration = month - start + 1
        return {"constant": 0, "duration": duration, "period": month, "saturated": (month, duration)}[effect]

    keys = sorted({key(m, starts[w]) for m, w in zip(data.month, data.ward, strict=True)} - {None})
    shares = probabilities or starts.value_counts(normalize=True).to_dict()
    h = [[key(m, starts[w]) == k for k in keys] for m, w in zip(data.month, data.ward, strict=True)]
    mean = [[sum(p * (key(m, z) == k) for z, p in shares.items()) for k in keys] for m in data.month]
    return data, np.array(h, dtype=float), np.array(mean)


def basis_matrix(name, rows):
    """A pair of numbers is a working correlation between periods and within one."""
    month, person = rows.month.to_numpy(), rows.id.to_numpy()
    if not isinstance(name, str):
        return np.linalg.inv(np.where(np.eye(len(rows)), 1, np.where(month[:, None] == month, name[1], name[0])))
    return {
        "independence": np.eye(len(rows)),
        "cluster": np.ones((len(rows), len(rows))),
        "cluster_period": month[:, None] == month,
        "individual": person[:, None] == person,
        "ar1": abs(month[:, None] - month) == 1,
        "individual_ar1": (abs(month[:, None] - month) == 1) & (person[:, None] == person),
    }[name].astype(float)


def pieces(data, effect, bases, covariates, probabilities=None):
    """Each cluster's a and B, and the independence estimate."""
    data, h, mean = regressors(data, effect, probabilities)
    d, y = h - mean, data.y.to_numpy()
    root = data.groupby(["ward", "month"]).y.transform("size").to_numpy() ** -0.5
    x = np.column_stack([np.ones(len(data)), data[list(covariates)]])
    x = np.hstack([x * (data.month == m).to_numpy()[:, None] for m in data.month.unique()])
    fit = np.linalg.lstsq(root[:, None] * np.hstack([d, x]), root * y, rcond=None)[0]
    residual = y - x @ fit[d.shape[1] :]
    a, b = [], []
    for ward in sorted(data.ward.unique()):
        own = (data.ward == ward).to_numpy()
        s = np.diag(root[own])
        left = np.vstack([d[own].T @ s @ basis_matrix(name, data[own]) @ s for name in bases])
        a.append(left @ residual[own])
        b.append(left @ d[own])
    return np.array(a), np.array(b), fit[: d.shape[1]]


def weight(psi):
    norms = np.linalg.norm(psi, axis=0)
    scale = np.where(norms > 1e-9 * norms.max(), 1 / np.maximum(norms, 1e-300), 0)
    return scale[:, None] * np.linalg.pinv((psi * scale).T @ (psi * scale), rcond=1e-10) * scale


def solve(a, b, start, rounds=500):
    estimate, g = start, b.sum(axis=0)
    for _ in range(rounds):
        w = weight(a - b @ estimate)
        estimate = np.linalg.solve(g.T @ w @ g, g.T @ w @ a.sum(axis=0))
    return estimate


def analyse(data, effect, bases, covariates, correction, probabilities=None):
    """The estimates and their covariance."""
    a, b, start = pieces(data, effect, bases, covariates, probabilities)
    estimate = solve(a, b, start)
    if correction == "jackknife":
        parts = [pieces(data[data.ward != w], effect, bases, covariates, probabilities) for w in data.ward.unique()]
        deleted = np.array([solve(a, b, estimate, rounds=15) for a, b, _ in parts])
        return estimate, np.atleast_2d(np.cov(deleted.T)) * (len(a) - 1) ** 2 / len(a)
    psi, g, one = a - b @ estimate, b.sum(axis=0), np.eye(len(estimate))
    w = weight(psi)
    if correction in ("none", "df"):
        return estimate, np.linalg.inv(g.T @ w @ g) * (len(a) / (len(a) - len(one)) if correction == "df" else 1)
    combine = np.linalg.solve(g.T @ w @ g, g.T @ w)
    changes = [
        sum(np.outer(bi[:, k], p) + np.outer(p, bi[:, k]) for bi, p in zip(b, psi, strict=True))
        for k in range(len(one))
    ]
    combine = (one + np.column_stack([combine @ change @ w @ psi.sum(axis=0) for change in changes])) @ combine
    power = (lambda m: sqrtm(m).real) if correction == "kauermann_carroll" else (lambda m: m)
    u = np.array([np.linalg.solve(power(one - combine @ bi), combine @ p) for bi, p in zip(b, psi, strict=True)])
    return estimate, u.T @ u
