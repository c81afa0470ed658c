"""What the papers leave out: wrong models, absurd priors, skewed outcomes, few or unequal clusters, and rare events."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from papers import WORKING
from scipy.special import ndtr, ndtri

import bayesnuis as bn

simulate, Design = bn.simulate, bn.simulate.LagoDesign
# Certain of an intercept far from the data, and leaving almost no room for anything else to vary.
ABSURD = bn.Bayes(priors={"intercept": {"dist": "Normal", "mu": 5, "sigma": 0.1}}, scale=0.01, draws=200)
KINDS = {
    "8 clusters": {"clusters": 8},
    "12 clusters": {"clusters": 12},
    "skewed": {"outcome": "skewed"},
    "unequal sizes": {"unequal": True},
    "rare events": {"outcome": "rare"},
}


def sizes(rng, clusters, mean, unequal):
    """With `unequal`, the largest is typically forty times the smallest."""
    return 1 + rng.poisson((mean - 1) * (np.exp(rng.normal(-0.5, 1, clusters)) if unequal else np.ones(clusters)))


def wedge(seed, clusters=20, outcome="normal", unequal=False):
    """Five periods with new people in each. A rare event has a risk of 2%, and 3% once treated."""
    rng = np.random.default_rng([seed, 11])
    counts = sizes(rng, clusters, 20, unequal).repeat(5)
    cluster, period = (index.ravel().repeat(counts) for index in np.indices((clusters, 5)))
    treated, (x, noise) = period > rng.permutation(clusters)[cluster] % 4, rng.normal(size=(2, len(period)))
    latent = (
        np.abs(x) + 0.3 * rng.normal(size=clusters)[cluster] + 0.15 * rng.normal(size=(clusters, 5))[cluster, period]
    )
    y = (np.exp(0.7 * (latent + noise)) if outcome == "skewed" else latent + noise) + 0.1 * period + 0.5 * treated
    if outcome == "rare":
        y = rng.random(len(x)) < 0.007 * np.exp(latent) + 0.01 * treated
    data = pd.DataFrame(
        {"cluster": cluster, "period": period, "treated": treated, "x": x, "z": rng.normal(size=len(x)), "y": y}
    )
    columns = {
        "outcome": "y",
        "cluster": "cluster",
        "period": "period",
        "treatment": "treated",
        "covariates": ["x", "z"],
    }
    return simulate.SimulatedTrial(data, columns, {"average": 0.01 if outcome == "rare" else 0.5})


def parallel(seed, clusters=20, outcome="normal", unequal=False):
    """Treatment moves a standard normal by 0.3. A skewed outcome is judged by its mean; a rare risk is 3%."""
    rng = np.random.default_rng([seed, 12])
    cluster = np.arange(clusters).repeat(sizes(rng, clusters, 20, unequal))
    arm, (x, z, noise) = cluster % 2, rng.normal(size=(3, len(cluster)))
    y = 0.3 * arm + 0.6 * x + np.sqrt(0.1) * rng.normal(size=clusters)[cluster] + np.sqrt(0.54) * noise
    contrast, truth = {"outcome": "y"}, {"net_benefit": 2 * ndtr(0.3 / np.sqrt(2)) - 1}
    if outcome == "skewed":
        y, contrast, truth = np.exp(y), {"difference": "y"}, {"win": np.exp(0.5) * np.expm1(0.3)}
    elif outcome == "rare":
        y, truth = y > ndtri(0.97), {"net_benefit": ndtr(0.3 - ndtri(0.97)) - 0.03}
    columns = {"cluster": "cluster", "treatment": "arm", "contrast": contrast, "covariates": ["x", "z"]}
    return simulate.SimulatedTrial(
        pd.DataFrame({"cluster": cluster, "arm": arm, "x": x, "z": z, "y": y}), columns, truth
    )


def staged(seed, clusters=6, outcome="normal", unequal=False):
    """The paper's design with a shock. A rare event has a risk of 2% without the package."""
    rare = {"family": "binomial", "baseline": 0.02, "center_sd": 0.5, "effects": {"a1": -0.2, "a2": -0.1}, "goal": 0.01}
    trial = simulate.lago(Design(centers=clusters, shock=0.05, **(rare if outcome == "rare" else {})), seed=seed)
    data, rng = trial.data, np.random.default_rng([seed, 13])
    if outcome == "skewed":
        data = data.assign(y=data.y + np.exp(rng.normal(size=len(data))))
    if unequal:
        data = data[rng.random(len(data)) < np.geomspace(0.05, 1, clusters)[data.center - 1]]
    return replace(trial, data=data)


def cohort(seed, clusters=200, policy=None):
    """The paper's design, with the covariates that matter and values of the policies near the data."""
    policy = policy or {"type_b": [0.5, 0.7], "tpb": [0, 0.3]}
    trial = simulate.interference(clusters, policy=policy, times=[0.3], seed=seed)
    return replace(trial, arguments=trial.arguments | {"covariates": ["c1", "x1", "x2", "x6", "x7"]})


def both_jackknives(trial, seed):
    """The padded one's rows are those whose policy starts so."""
    fit = bn.interference(trial.data, **trial.arguments, seed=seed, progress=False)
    padded = fit.with_correction("padded_jackknife").tidy().merge(trial.truth)
    return pd.concat([fit.tidy().merge(trial.truth), padded.assign(policy="padded " + padded["policy"])])


def scenarios(generator, kinds=KINDS):
    return {name: partial(generator, **settings) for name, settings in kinds.items()}


def badly_modelled(analysis, useless):
    return {
        "wrong model": partial(analysis, nuisance=bn.Bayes(formula=useless, draws=200)),
        "absurd priors": partial(analysis, nuisance=ABSURD),
    }


STUDIES = {
    "stress wedge": (scenarios(wedge), WORKING | {"stepped_wedge": bn.stepped_wedge}, 200),
    "stress wedge models": (wedge, badly_modelled(bn.stepped_wedge, "z"), 200),
    "stress pairwise": (scenarios(parallel), bn.pairwise, 200),
    "stress pairwise models": (parallel, badly_modelled(bn.pairwise, "z"), 200),
    "stress lago": (scenarios(staged), bn.lago, 500),
    "stress lago models": (partial(simulate.lago, Design(explained=0.5)), badly_modelled(bn.lago, "I(w1 > 2)"), 200),
    "stress interference with few clusters": (
        {
            "12 clusters": partial(cohort, clusters=12),
            "close thresholds": partial(cohort, clusters=50, policy={"tpb": [0, 0.15]}),
        },
        both_jackknives,
        200,
    ),
    "stress interference with rare events": (
        partial(simulate.cholera, 1000, policy={"type_b": [0.45], "tpb": [0, 0.25]}, times=[360]),
        both_jackknives,
        200,
    ),
    "stress interference with 50 clusters": (partial(cohort, clusters=50), both_jackknives, 400),
    "stress interference models": (
        cohort,
        {
            "wrong model": partial(bn.interference, survival="kaplan_meier"),
            "absurd priors": partial(bn.interference, survival=ABSURD),
        },
        100,
    ),
}
