"""The default sampler against another on real trials. Give it, and the folder of the tables, which are not shipped."""

import sys
from pathlib import Path

from timing import timed

import bayesnuis as bn

PAIN = ["FEMALE", "AGE", "comorbid", "Dep_OR_Anx", "pain_count", "BL_avg_daily", "PEGS_bl", "satisfied_primary"]
AWARDS = {"prioritized": [{"outcome": "Bagrut_status"}, {"outcome": "awarded", "margin": 2}]}
# Each has its analysis, the columns for that analysis's ROLES, its covariates, and other arguments.
TRIALS = {
    "sw-tracing-weekly.csv": ("stepped_wedge", "completion area week automated", ["high_svi"], {}),
    "crt-mkv.csv": ("cluster_trial", "community arm", ["agegp", "lifepart"], {"outcome": "know", "strata": "stratum"}),
    "crt-ppact.csv": ("pairwise", "CLUST INTERVENTION", PAIN, {"contrast": {"outcome": "PEGS", "better": "lower"}}),
    "crt-share.csv": ("pairwise", "school arm", ["sex"], {"contrast": {"outcome": "kscore"}}),
    "crt-awards.csv": ("pairwise", "school_id treated", ["sex", "lagscore"], {"contrast": AWARDS}),
    "interference-social-insure.csv": (
        "interference", "address intensive", ["default", "risk_averse", "disaster_prob"],
        {"outcome": "takeup_survey", "policy": {"type_b": [0.4, 0.5], "cips": [1, 1.5]}},
    ),
    "interference-retinopathy.csv": (
        "interference", "id trt", ["age", "risk"],
        {"time": "futime", "event": "status", "times": [24, 48], "policy": {"tpb": [0]}},
    ),
    "interference-rats.csv": (
        "interference", "litter rx", ["sex"],
        {"time": "time", "event": "status", "times": [80, 100], "policy": {"tpb": [0]}},
    ),
    "interference-voters.csv": (
        "interference", "family reached", ["age", "voted00", "voted01"],
        {"outcome": "voted02p", "policy": {"tpb": [0]}},
    ),
    "lago-betterbirth.csv": (
        "lago", "pp3_oxytocin_mother site_name", ["datafeedback"],
        {"components": ["coaching_updt", "launch_duration"], "family": "binomial"},
    ),
    "lago-pulesa.csv": (
        "lago", "Proportions Clinic", ["Total_visit"],
        {"components": ["AccessMedicines", "AccessBPMachines", "HypertensionTraining"], "stage": "Period"},
    ),
    "sw-police-yearly.csv.gz": (
        "stepped_wedge", "complaints session year trained", ["service", "prior_complaints", "prior_force"], {},
    ),
}  # fmt: skip
SHORTER = {("sw-police-yearly.csv.gz", "pymc"): {"draws": 150, "tune": 150}}  # or it takes over an hour
ROLES = {"stepped_wedge": ("outcome", "cluster", "period", "treatment"), "lago": ("outcome", "center")}

if __name__ == "__main__":
    for file in sys.argv[3:] or TRIALS:
        name, columns, covariates, others = TRIALS[file]
        arguments = dict(zip(ROLES.get(name, ("cluster", "treatment")), columns.split(), strict=True)) | others
        (auto, quick), (nuts, slow) = (
            timed(getattr(bn, name), Path(sys.argv[2], file), **arguments, covariates=covariates, nuisance=model)
            for model in (bn.Bayes(), bn.Bayes(sampler=sys.argv[1], sample=SHORTER.get((file, sys.argv[1]))))
        )
        gap = ((auto.tidy()["estimate"] - nuts.tidy()["estimate"]) / auto.tidy()["std_error"]).abs().max()
        sound = [f"{fit.diagnostics()['ok'].mean():.0%}" for fit in (auto, nuts)]
        divergences = nuts.diagnostics()["divergences"].sum()
        print(f"{file}: largest gap {gap:.3f} SE; {quick:.0f} and {slow:.0f} s; fits ok {sound}", end="; ")
        print(f"{divergences:.0f} divergences", flush=True)
