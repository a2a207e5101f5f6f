"""The figures of docs/identifications.md and docs/profile.md: on the yardstick's study and on the BSA runs."""

import numpy as np
import pandas as pd
from accuracy import main, real_data, run
from studies import make_study
from yardstick import score

import mslib


def identification_figures(study, result):
    truth, rows = pd.read_parquet(study / "truth.parquet"), pd.read_parquet(result / "mastermap")
    ids = pd.read_parquet(result / "identifications")
    truth_of = dict(tuple(truth.groupby("run")))
    rows["ion"] = pd.concat([score.assign_ions(own, truth_of[run], 10) for run, own in rows.groupby("run")])
    rows = rows[rows["identification"] == "transferred"]
    given = rows["feature_id"].map(pd.read_parquet(result / "consensus").set_index("feature_id")["sequence"])
    right = given == rows["ion"].map(truth.groupby("ion")["sequence"].first())
    return {
        "identifications": len(ids),
        "identifications_assigned": ids["feature_id"].notna().mean(),
        "identifications_assigned_closely": (ids["feature_id"].notna() & ~ids["loose"]).mean(),
        "transfers": len(rows),
        "transfers_right": right.mean(),  # a feature that the scorer finds no ion for counts as wrong
        "transfers_right_of_true_features": right[rows["ion"] >= 0].mean(),
    }


def profile_figures(study, with_targets, without):
    amounts = pd.read_csv(study / "targets.csv", index_col=0)
    centres = pd.read_parquet(without / "profile_clusters").pivot(index="cluster", columns="sample", values="share")
    proteins = pd.read_parquet(with_targets / "proteins")
    own = proteins["protein"] == "SPIKE" + proteins["target"].str[1:]
    levels = pd.read_csv(with_targets / "protein_matrix.tsv", sep="\t", index_col=0)
    steps = [np.diff(np.log(levels.loc[f"SPIKE{it[1:]}", amounts[it].sort_values().index])) for it in amounts]
    return {
        "clusters": len(centres),
        "worst_score_of_a_dilution_to_its_centre": max(
            (centres - amounts[it] / amounts[it].sum()).abs().mean(axis=1).min() for it in amounts
        ),
        "spikes_ranked_first": (proteins["rank"][own] == 1).sum(),
        "lowest_spike_probability": proteins["probability"][own].min(),
        "highest_other_probability": proteins["probability"][~own].max(),
        "median_dilution_ratio": np.exp(np.nanmedian(steps)),
        "median_ratio_error": np.nanmedian(np.abs(np.exp(steps) / 2 - 1)),
    }


def show(title, figures):
    print(title, *(f"  {name}: {round(float(value), 5):,g}" for name, value in figures.items()), sep="\n")


def identify(folder, **settings):
    study, out = make_study(folder / "study"), folder / "result"
    run(mslib.lcms, study / "runs", out, ids=study / "ids", samples=study / "samples.csv", settings=settings)
    return study, out


def yardstick(folder):
    study, result = identify(folder)
    run(mslib.profile, result, with_targets := folder / "with-targets", targets=study / "targets.csv")
    run(mslib.profile, result, without := folder / "without-targets")
    show("yardstick", identification_figures(study, result) | profile_figures(study, with_targets, without))


def fixed_tolerance(folder):
    show(
        "yardstick, ids.mz_tolerance=20ppm", identification_figures(*identify(folder, **{"ids.mz_tolerance": "20ppm"}))
    )


def bsa(folder):
    """An ion is a peptidoform and a charge in a run. It counts as loose if none of its matches fits closely."""
    filters = {"the default filter": {}, "a filter at 0.05": {"ids.max_q": 0.05, "ids.max_expect": 0.05}}
    for kind in ("idXML", "pepXML"):
        for name, settings in filters.items():
            files = sorted(real_data("lcms/bsa_ids").glob(f"*.{kind}"))
            result = run(mslib.lcms, real_data("lcms/bsa"), folder / "result", ids=files, settings=settings)
            matches, ion = result.to_pandas("identifications"), ["run", "peptidoform", "charge"]
            assigned = matches.dropna(subset="feature_id")
            errors = assigned["mz_error"][assigned["loose"]].abs()
            run(mslib.profile, result, folder / "profiled")
            levels = pd.read_csv(folder / "profiled/protein_matrix.tsv", sep="\t", index_col=0)
            albumin = levels.loc[levels.index.str.contains("P02769"), matches["run"].unique()]
            print(
                f"BSA, {kind}, {name}: {matches.groupby(ion).ngroups} ions, {assigned.groupby(ion).ngroups} assigned, "
                f"{assigned.groupby(ion)['loose'].all().sum()} loosely ({errors.min():.0f} to {errors.max():.0f} ppm); "
                f"albumin is quantified in {albumin.notna().any().sum()} runs"
            )


if __name__ == "__main__":
    main(__doc__, yardstick, fixed_tolerance, bsa)
