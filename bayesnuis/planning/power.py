"""``bn.power``: a design's power by formula, or the clusters, size or effect that gives a chosen power."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesnuis.errors import DataError, choose, listing, plain
from bayesnuis.notes import Notes
from bayesnuis.planning import remarks
from bayesnuis.planning.assumptions import DEFAULTS, TESTING, cluster_counts, read_assumptions
from bayesnuis.planning.design import Design, read_design
from bayesnuis.planning.formula import LARGEST, Formula
from bayesnuis.planning.pilot import read_pilot
from bayesnuis.planning.power_result import Power


def power(
    design: Any,
    effect: Any = None,
    *,
    sd: Any = None,
    icc: Any = None,
    cac: Any = None,
    decay: Any = None,
    iac: Any = None,
    effect_sd: Any = 0,
    r2: Any = 0,
    risk: Any = None,
    rate: Any = None,
    scale: Any = "difference",
    dispersion: Any = 1,
    cv: Any = 0,
    loss: Any = 0,
    structure: Any = "constant",
    clusters: Any = None,
    size: Any = None,
    alpha: Any = 0.05,
    test: Any = "t",
    power: Any = None,
    solve: str | None = None,
    pilot: Any = None,
) -> Power:
    """The power of a two-sided test of the effect, by generalised least squares on the cells' means.

    Any argument but ``solve`` and ``pilot`` may be a list, and every combination is worked out.

    Parameters
    ----------
    design : Design, or a list or dict of them
    effect : number
        A difference in means, risks or rates; or a ratio, as ``scale`` says.
    sd : number, by default 1
        Of the outcome, within and between clusters together.
    icc : number, by default 0.05
        The correlation of two people in one cluster and period.
    cac, decay : numbers, by default 1
        A cluster's effects in two periods are correlated by ``cac`` times ``decay`` to the power of their distance.
    iac : number, by default 0
        In a closed cohort, the correlation of one person's outcomes, apart from their cluster's part.
    effect_sd : number
        Of the clusters' own effects, as differences.
    r2 : number
        The share of the variance within clusters that baseline covariates will explain.
    risk, rate : number, optional
        In place of ``sd``: the control's chance of an event, or its mean count for one person.
    scale : {"difference", "ratio", "odds_ratio"}
    dispersion : number
        A count's variance within a cluster, over its mean.
    cv : number
        The coefficient of variation of the clusters' sizes.
    loss : number
        The share of outcomes that will be lost, at random.
    structure : {"constant", "duration"}
        With "duration", each length of exposure has its own effect, and ``effect`` is their mean.
    clusters, size : numbers, optional
        In place of the design's: the clusters in its smallest arm or sequence, and the mean people in a cell.
    alpha : number
    test : {"t", "z"}
        "t" gives the power of the design's recommended analysis, which has to estimate the variances and may not weight
        clusters in the best way. "z" takes the variances as known.
    power : number, optional
        The power wanted. Whichever of the effect, the clusters and the size was left out is then found.
    solve : {"clusters", "size", "effect"}, optional
        Which to find, if all three are given. An effect is found on the side of the one given, or else above none.
    pilot : result or path, optional
        A fitted trial. It supplies whichever of ``sd`` and the correlations it can show and you leave out, and power is
        averaged over their posterior.

    Returns
    -------
    Power

    Examples
    --------
    >>> import bayesnuis as bn
    >>> design = bn.Design.stepped_wedge(sequences=4, clusters=3, size=20)
    >>> round(bn.power(design, effect=0.3, icc=0.05, test="z").power, 3)
    0.867
    >>> bn.power(design, effect=0.3, icc=0.05, cac=0.8, test="z", power=0.9, solve="size").size
    29
    """
    given = {
        "effect": effect, "sd": sd, "icc": icc, "cac": cac, "decay": decay, "iac": iac, "effect_sd": effect_sd,
        "r2": r2, "risk": risk, "rate": rate, "scale": scale, "dispersion": dispersion, "cv": cv, "loss": loss,
        "alpha": alpha, "structure": structure, "clusters": clusters, "size": size, "test": test, "target": power,
    }  # fmt: skip
    notes, designs, tables, formulas = Notes(), _designs(design), [], {}
    posterior = None if pilot is None else read_pilot(pilot)
    for name, own in designs.items():
        drawn = None if posterior is None else _from_pilot(posterior, given, own)
        scenarios = read_assumptions(given, own._scheme, DEFAULTS | TESTING)
        scenarios = scenarios if drawn is None else scenarios.assign(**drawn.median())
        for kind, rows in scenarios.groupby("structure", sort=False):
            formula = formulas[name, kind] = Formula(own._scheme, str(kind), drawn)
            rows = rows.fillna({"size": formula.mean_size})
            unknown = _unknown(formula, rows, solve)
            tables.append(_worked_out(formula, rows, unknown, notes).assign(design=[name] * len(rows)))
    varied = [name for name, values in (scenarios.nunique().drop("difference").items()) if values > 1]
    table = pd.concat(tables, ignore_index=True)
    return Power(table, formulas, ["design"] * (len(designs) > 1) + varied, unknown, tuple(notes.texts))


def _designs(given: Any) -> dict[Any, Design]:
    if isinstance(given, Mapping) and given and not {"type", "matrix", "clusters", "size"} & given.keys():
        return {name: read_design(own) for name, own in given.items()}
    if isinstance(given, list | tuple) and given:
        return {place: read_design(own) for place, own in enumerate(given, 1)}
    return {1: read_design(given)}


def _from_pilot(drawn: pd.DataFrame, given: Mapping[str, Any], design: Design) -> pd.DataFrame:
    drawn = drawn[["sd", "icc"]] if design.kind == "parallel" else drawn
    stated = [name for name in drawn if given[name] is not None]
    if given["risk"] is not None or given["rate"] is not None:
        stated.append("sd")
    if not set(drawn) - set(stated):
        raise DataError(f"pilot would supply {listing(drawn, quote=False)}, which are all given. Leave some out.")
    return drawn.drop(columns=stated)


def _unknown(formula: Formula, rows: pd.DataFrame, solve: str | None) -> str:
    lacking = [name for name in ("effect", "size") if rows[name].isna().any()]
    lacking += ["clusters"] * bool(rows["clusters"].isna().any() and formula.scheme.counts is None)
    if rows["target"].isna().any():
        if lacking or solve not in (None, "power"):
            wanted = listing(lacking or [solve], quote=False)
            raise DataError(f"To find the {wanted}, give the power wanted, such as power=0.9. Otherwise give a value.")
        return "power"
    if (rows["target"] <= rows["alpha"]).any():
        raise DataError(f"power={plain(rows['target'].min())} is no more than alpha. Give a chance, such as 0.9.")
    unknowns = list(
        dict.fromkeys([*([] if solve is None else [choose("solve", solve, ("effect", *LARGEST))]), *lacking])
    )
    if len(unknowns) > 1:
        raise DataError(
            f"Only one of {listing(unknowns, quote=False)} can be found. Give the others, perhaps as lists."
        )
    if not unknowns:
        raise DataError('power is given with all else. Say what to find: solve="clusters", "size" or "effect".')
    return unknowns[0]


def _worked_out(formula: Formula, rows: pd.DataFrame, unknown: str, notes: Notes) -> pd.DataFrame:
    scheme = formula.scheme
    if scheme.counts is not None:
        rows = rows.fillna({"clusters": scheme.counts.min()})
    if unknown != "clusters":
        remarks.check_clusters(scheme, rows)
    solved = rows if unknown == "power" else formula.solved(rows, unknown)
    found = solved.dropna(subset=[unknown]) if unknown != "power" else solved
    if len(found) < len(rows):
        remarks.out_of_reach(formula, rows.drop(found.index), unknown, not len(found), notes)
    counts = cluster_counts(scheme, found["clusters"].to_numpy())
    cells = counts @ (~np.isnan(scheme.patterns)).sum(axis=1)
    found = found.join(formula.evaluate(found)).assign(
        total_clusters=counts.sum(axis=1), observations=cells * found["size"]
    )
    if (found["r2"] > 0).any():
        # The target is a hair under the power reached, so that an r2 of 0 saves none.
        plain_rows = found.assign(r2=0.0, target=np.minimum(found["power"], 1 - 1e-6) - 1e-9)
        needed = formula.solved(plain_rows if unknown != "clusters" else found.assign(r2=0.0), "clusters")["clusters"]
        without = cluster_counts(scheme, needed.fillna(1).to_numpy()).sum(axis=1)
        found["clusters_saved"] = np.maximum(without - found["total_clusters"], 0).where(needed.notna())
    remarks.remark_on_analysis(formula, found, notes)
    return found.combine_first(solved)[found.columns] if len(found) < len(rows) else found
