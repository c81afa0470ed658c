"""A power calculation in words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesnuis.errors import counted, listing
from bayesnuis.planning.assumptions import cluster_counts
from bayesnuis.planning.formula import Formula


def sentence(formula: Formula, given: pd.Series) -> str:
    scheme, periods = formula.scheme, formula.scheme.patterns.shape[1]
    counts = cluster_counts(scheme, np.array([given["clusters"]]))[0]
    unequal = given["cv"] > 0 or (scheme.sizes is not None and np.ptp(scheme.sizes[scheme.sizes > 0]) > 0)
    people = f"{'an average of ' * bool(unequal)}{given['size']:,.6g} people in each cluster"
    if periods > 1:
        unseen = ", where it is observed" * bool(np.isnan(scheme.patterns).any())
        people += f" in each of {periods} periods{unseen}"
    test = "normal test" if given["test"] == "z" else f"t test on {given['df']:,.0f} degrees of freedom"
    # Rounded down, so that a protocol never claims more than it has.
    chance = f"{np.floor(1000 * min(given['power'] + 1e-9, 0.9999)) / 10:.1f}%"
    text = (
        f"A {scheme.name} of {scheme.describe(counts)}, with {people}, has {chance} power to detect {_effect(given)}, "
        f"by a two-sided {test} at the {100 * given['alpha']:g}% level. This assumes "
        f"{'; '.join(_assumptions(formula, given))}."
    )
    if given["weighting"]:
        text += f" The analysis counts each {'cluster' if given['weighting'] == 'cluster' else 'person'} equally."
    if formula.pilot is not None:
        text += (
            f" A pilot gave the posterior distribution of {listing(formula.pilot, quote=False)}. Medians are quoted, "
            "and the power is averaged over that distribution."
        )
    if given.get("clusters_saved", 0) > 0:
        text += f" Without the covariates it would take {counted(int(given['clusters_saved']), 'more cluster')}."
    return text


def _effect(given: pd.Series) -> str:
    measure = next((name for name in ("risk", "rate") if pd.notna(given[name])), None)
    if measure is None:
        return f"a difference in means of {given['effect']:.4g}"
    name = {"difference": f"a {measure} difference", "ratio": f"a {measure} ratio", "odds_ratio": "an odds ratio"}
    change = f"a {measure} of {given[measure] + given['difference']:.4g} against the control's {given[measure]:.4g}"
    return f"{name[given['scale']]} of {given['effect']:.4g} ({change})"


def _assumptions(formula: Formula, given: pd.Series) -> Iterator[str]:
    if pd.notna(given["sd"]):
        yield f"a standard deviation of {given['sd']:.4g}"
    if pd.notna(given["rate"]):
        yield f"counts whose variance within a cluster is {given['dispersion']:g} times their mean"
    yield f"an intracluster correlation of {given['icc']:.3g}"
    if formula.scheme.patterns.shape[1] > 1:
        decay = "no decay" if pd.isna(given["decay"]) else f"a decay to {given['decay']:.3g} of itself in each period"
        yield f"a cluster autocorrelation of {given['cac']:.3g}, with {decay}"
        cohort = f"the same people throughout, with an individual autocorrelation of {given['iac']:.3g}"
        yield cohort if given["iac"] else "new people in each period"
        by_duration = "an effect for each length of exposure, whose mean is tested"
        yield by_duration if given["structure"] == "duration" else "an effect that is constant over time"
    varying = f"clusters' own effects with a standard deviation of {given['effect_sd']:.3g}"
    yield varying if given["effect_sd"] else "the same effect in every cluster"
    if given["cv"]:
        yield f"a coefficient of variation of {given['cv']:.3g} in the clusters' sizes"
    yield (
        f"covariates that explain {100 * given['r2']:g}% of the variance within clusters"
        if given["r2"]
        else "no covariates"
    )
    yield f"and {100 * given['loss']:g}% of outcomes lost at random" if given["loss"] else "and no loss to follow-up"
