"""Small parallel trials, and the pairwise estimators written out a pair at a time."""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesnuis as bn
from tests.helpers import Example, ignoring, rounded

COLUMNS = {"cluster": "site", "treatment": "arm"}
LEVELS = {"prioritized": [{"outcome": "grade"}, {"outcome": "score", "margin": 0.5}]}


def make_parallel(clusters=14, most=6, seed=0):
    """Outcomes of every kind, all driven by age and by one hidden health."""
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(clusters), rng.integers(1, most + 1, clusters))
    arm, age, count = 1 * (site % 5 < 2), rng.normal(size=len(site)), len(site)
    health = 0.5 * arm - age + 0.3 * rng.normal(size=clusters)[site] + 0.7 * rng.normal(size=count)
    death, lost = np.ceil(rng.exponential(20 * np.exp(health))), rng.integers(10, 31, count)
    outcomes = {
        "score": health + 0.3 * rng.normal(size=count),
        "grade": np.digitize(health + 0.4 * rng.logistic(size=count), [-1, 0, 1]),
        "cured": 1 * (rng.random(count) < expit(2 * health)),
        "visits": rng.poisson(3 * np.exp(-0.6 * health)),
        "days": np.minimum(death, lost),
        "died": 1 * (death <= lost),
    }
    return pd.DataFrame({"site": site + 1, "arm": arm, "age": age, "sex": rng.integers(2, size=count), **outcomes})


def compare(data, contrast=LEVELS, **arguments):
    with ignoring():
        return bn.pairwise(data, **(COLUMNS | {"contrast": contrast, "nuisance": "none"} | arguments))


def score(spec, a, b):
    """Win and loss for two people, given as dicts."""
    if "difference" in spec:
        return a[spec["difference"]] - b[spec["difference"]], b[spec["difference"]] - a[spec["difference"]]
    if "outcome" in spec:
        win, loss = (larger(spec, a, b), larger(spec, b, a))[:: -1 if spec.get("better") == "lower" else 1]
    elif "prioritized" in spec:
        win = loss = 0
        for part in spec["prioritized"]:
            won, lost = score(part, a, b)
            win, loss = win + (1 - win - loss) * won, loss + (1 - win - loss) * lost
    elif "weighted" in spec:
        win, loss = np.average([score(part, a, b) for part in spec["weighted"]], axis=0, weights=spec.get("weights"))
    else:
        wins, losses = zip(*(score(part, a, b) for part in spec["pareto"]), strict=True)
        win, loss = 1 * (any(wins) and not any(losses)), 1 * (any(losses) and not any(wins))
    tied = spec.get("tie", 0) * (1 - win - loss)
    return win + tied, loss + tied


def larger(spec, a, b):
    name, event, margin = spec["outcome"], spec.get("event"), spec.get("margin", 0)
    if event is None:
        return 1 * (a[name] - b[name] > margin * (1 + 1e-9))
    if np.isnan(a[event]) or b[event] != 1:
        return 0
    return 1 * (a[name] - b[name] > margin * (1 + 1e-9) or (margin == 0 and a[name] == b[name] and a[event] == 0))


def person_pairs(data, spec):
    people = data.to_dict("records")
    return np.array([[score(spec, a, b) for b in people] for a in people], dtype=float)


def cluster_pairs(data, values):
    """Means over the people of each two clusters."""
    member = pd.get_dummies(data.site).to_numpy(float)
    return np.einsum("ji,jls,lk->iks", member / member.sum(0), values, member / member.sum(0))


def literal(data, w, z=None, probability=None):
    """The estimates and scores, by weighting and then win and loss, from matrices of cluster pairs."""
    arm, size = data.groupby("site").arm.first().to_numpy(), data.groupby("site").size().to_numpy()
    seen, distinct = np.outer(arm, 1 - arm)[..., None], 1 - np.eye(len(arm))[..., None]

    def mean(q, h):
        value = (q * h).sum(axis=(0, 1)) / q.sum()
        return np.vstack([value, ((q * (h - value)).sum(0) + (q * (h - value)).sum(1)) / q.sum()])

    results = []
    for r in (distinct, distinct * np.outer(size, size)[..., None]):
        if z is None:
            results.append(mean(r * seen, w))
        elif probability is None:
            results.append(mean(r * seen, w - z) + mean(r, z))
        else:
            results.append(mean(r, seen * (w - z) / (probability * (1 - probability)) + z))
    return np.hstack(results)[0], np.hstack(results)[1:]


def shares(fit):
    return fit.tidy().query("term in ('win', 'loss')")[["estimate", "std_error"]].to_numpy().T


EXAMPLES = [
    Example(
        "pairwise",
        rounded(make_parallel(20, 10))[["site", "arm", "age", "sex", "score", "grade"]],
        {"cluster": "site", "treatment": "arm", "covariates": ["age", "sex"]}
        | {"contrast": {"prioritized": [{"outcome": "grade"}, {"outcome": "score"}]}},
        {"nuisance": "pim", "small_sample": "none"},
        "site",
        "arm",
        "score",
        lambda fit: [fit.breakdown()],
    )
]
