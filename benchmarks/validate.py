"""Run the simulation studies behind docs/validation.md. They resume from their checkpoints if stopped."""

import argparse
import warnings
from pathlib import Path

import everyday
import incomplete
import learners
import pandas as pd
import papers
import planning
import stress
import wedges

import bayesnuis as bn

GROUPS = (everyday, incomplete, planning, wedges, papers, stress, learners)
STUDIES = {name: study for group in GROUPS for name, study in group.STUDIES.items()}
UNSEEN = 2026  # for the studies of warnings: no limit was chosen on this seed
SHOWN = ["runs", "failed", "warned", "bias", "bias_error", "empirical_se", "empirical_se_error", "mean_se"]
SHOWN += ["coverage", "coverage_error", "width", "power"]


def beside_the_mixed_model(table):
    """With each width over that of the analysis called "mixed", if there is one."""
    keys = [key for key in table.columns[: table.columns.get_loc("truth")] if key != "analysis"]
    mixed = table["width"].where(table.get("analysis", table["term"]) == "mixed")
    return table.assign(
        width_ratio=table["width"] / mixed.groupby([table[key] for key in keys], dropna=False).transform("max")
    )


def _by_correction(table):
    return table["analysis"].mask(table["policy"].str.startswith("padded", na=False), "padded")


def report(study):
    """Each row if they are few. For policies, the worst bias and the mean and range of coverage."""
    table = study.tidy()
    if "policy" not in table:
        table = beside_the_mixed_model(table)
        table = table[~table["term"].isin(["effect", "loss", "win_odds"])]
        return table[[*table.columns[: table.columns.get_loc("truth")], *SHOWN, "width_ratio"]].dropna(
            axis="columns", how="all"
        )
    table, runs = (own.assign(analysis=_by_correction(own)) for own in (table, study.runs))
    groups = table.assign(band=table["term"].str.startswith("band"), worst_bias=table["bias"].abs())
    headline = table.query("term == 'risk' and policy == 'type_b'").groupby(["scenario", "analysis"]).head(1)
    between = table[table["policy"].isin(["tpb", "padded tpb"]) & table["term"].str.match("overall|spillover")]
    shown = pd.concat([headline, between])[["scenario", "analysis", "term", "parameter", "time", *SHOWN]]
    print(shown.round(4).to_string(index=False))
    quiet = runs[~runs["warned"]].dropna(subset=["conf_low", "truth"])
    covered = quiet["truth"].between(quiet["conf_low"], quiet["conf_high"])
    each = covered.groupby([quiet[key] for key in ("scenario", "analysis", "term", "policy", "parameter", "time")])
    print("Coverage without a warning, over the estimates:")
    print(each.mean().groupby(["scenario", "analysis"]).agg(["mean", "min", "max"]).round(3).to_string())
    measures = {"failed": "max", "warned": "mean", "worst_bias": "max", "bias_error": "max", "width": "median"}
    return (
        groups.groupby(["scenario", "analysis", "band"])
        .agg(measures | {"coverage": ["mean", "min", "max"]})
        .reset_index()
    )


def run(name, runs, jobs, folder):
    generator, analyses, usual = STUDIES[name]
    seed = UNSEEN if name in stress.STUDIES or name.endswith("precision") else 0
    warnings.simplefilter("ignore", bn.BayesnuisWarning)
    study = bn.simulate.study(generator, analyses, runs or usual, seed, jobs, checkpoint=folder / f"{name}.jsonl")
    print(f"\n## {name}")
    print((learners.paired if name in learners.STUDIES else report)(study).round(4).to_string(index=False))
    print(*(f"{count} failed: {error}" for *_, error, count in study.failures[:3].values), sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the studies whose names start with one of these")
    parser.add_argument("--runs", type=int, help="in place of each study's own number")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--folder", type=Path, default=Path(".validation"), help="delete it after changing the code")
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    for name in STUDIES:
        if not options.words or name.startswith(tuple(options.words)):
            run(name, options.runs, options.jobs, options.folder)
