"""The joint tests of a cluster trial's effects."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import pandas as pd

from bayesnuis.methods.cluster_trial.estimates import RATIOS
from estimators.core.inference import Inference, joint_test

_COLUMNS = ["test", "weighting", "subgroup", "time", "statistic", "df", "df_denominator", "p_value"]


def joint_tests(keys: pd.DataFrame, inference: Inference, term: str) -> pd.DataFrame:
    scaled = inference.on_scale("log" if term in RATIOS else "identity")
    known = keys.assign(place=range(len(keys)))[(keys["term"] == term) & np.isfinite(scaled.std_error)]
    rows = [
        (name, weighting, subgroup, time, *asdict(joint_test(tested, typical_df=True)).values())
        for time, own in known.groupby("time", sort=False, dropna=False)
        for name, weighting, subgroup, tested in _tested(own, scaled)
    ]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    return table if keys["time"].notna().any() else table.drop(columns="time")


def _tested(keys: pd.DataFrame, scaled: Inference) -> Iterator[tuple[str, object, object, Inference]]:
    for weighting, rows in keys.groupby("weighting", sort=False):
        for subgroup, own in rows.groupby("subgroup", sort=False, dropna=False):
            yield "arms", weighting, subgroup, scaled.take(own["place"].to_numpy())
        places, first = rows["place"].to_numpy(), rows.groupby("arm", sort=False)["place"].transform("first").to_numpy()
        if (later := places != first).any():
            yield "interaction", weighting, np.nan, scaled.differences(places[later], first[later])
    person, cluster = (keys[keys["weighting"] == name] for name in ("individual", "cluster"))
    both = person.merge(cluster, on=["arm", "subgroup"])
    for subgroup, own in both.groupby("subgroup", sort=False, dropna=False):
        yield "cluster_size", None, subgroup, scaled.differences(own["place_x"].to_numpy(), own["place_y"].to_numpy())
