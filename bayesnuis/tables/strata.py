"""The strata within which clusters were randomised."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesnuis.tables.labels import Labelled, absent, identify, per_cluster


def read_strata(frame: pd.DataFrame, names: list[Hashable], cluster: Labelled) -> Labelled:
    """Several columns make a stratum of each combination."""
    found = [identify("strata", frame[name]) for name in names]
    remedy = "Pass the stratum, block or pair in which each whole cluster was randomised."
    by_cluster = [per_cluster("strata", own, cluster, remedy) for own in found]
    if len(found) < 2:
        return found[0] if found else absent(len(frame))
    levels, codes = np.unique(np.column_stack(by_cluster), axis=0, return_inverse=True)
    labels = [
        " / ".join(texts) for texts in zip(*(own.texts(levels[:, k]) for k, own in enumerate(found)), strict=True)
    ]
    return Labelled(" and ".join(own.name for own in found), codes.ravel()[cluster.codes], pd.Index(labels))
