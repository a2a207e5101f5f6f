"""The accuracy, refusals and clusters of `mslib classify` on real data, as in docs/classify.md."""

import tarfile
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from accuracy import main, real_data, run

import mslib
from mslib.stats.spread import Observations
from mslib.stats.validation import calibration_error, cross_validate, learn

SELDI_CLASSES = {"A": "HER2", "B": "healthy"}


def classify(result, sheet, folder, **settings):
    """The sheet has the columns `run` and `group`, and may have `sample`. The runs that it leaves out get no label."""
    sheet = result.to_pandas("runs")[["run"]].merge(sheet, how="left")
    sheet.to_csv(path := folder / "labels.csv", index=False)
    return run(mslib.classify, result, folder / "classified", by="group", samples=path, settings=settings)


def accuracy(classified):
    return classified.to_pandas("performance")["accuracy"].iloc[0]


def species_sheet(result):
    runs = result.to_pandas("runs")["run"]  # as species1/0_F10/1/1SLin
    return pd.DataFrame({"run": runs, "sample": runs.str.rsplit("/", n=2).str[0], "group": runs.str.split("/").str[0]})


def species(folder):
    result = run(mslib.maldi, real_data("maldi/species96.tar.gz"), folder / "result")
    classified = classify(result, species_sheet(result), folder)
    print(f"species96, {len(classified.to_pandas('predictions'))} spots: {accuracy(classified):.3f}")
    clusters = run(mslib.classify, result, folder / "clustered").to_pandas("sample_clusters")
    print(pd.crosstab(clusters["sample"].str.split("/").str[0], clusters["cluster"]))


def unknown_species(folder):
    """Each species is left out in turn, and with it each quarter of the spots of the others."""
    with tarfile.open(real_data("maldi/species96.tar.gz")) as archive:
        archive.extractall(spectra := folder / "spectra", filter="data")
    sheet, counts = species_sheet(run(mslib.maldi, spectra, folder / "result")), Counter()
    quarter = (sheet.groupby("group")["sample"].rank(method="dense") - 1) // 2
    for unknown, held in ((name, number) for name in sheet["group"].unique() for number in range(4)):
        is_new = (sheet["group"] == unknown) | (quarter == held)
        for old, new in (("spots", "spots"), ("spots", "spectra"), ("spectra", "spectra")):
            if old == new:
                model = run(mslib.maldi, spectra, folder / "model", **part_of(sheet[~is_new], old, folder))
                model = run(mslib.classify, model, folder / "trained", settings={"repeats": 1})
            named = run(mslib.classify, spectra, folder / "new", model=model, **part_of(sheet[is_new], new, folder))
            for label, predicted in named.to_pandas("predictions")[["label", "predicted"]].to_numpy():
                outcome = "no match" if pd.isna(predicted) else "right" if predicted == label else "wrong"
                counts[f"{old}, then {new}", unknown if label == unknown else "the others", outcome] += 1
    print(pd.Series(counts).unstack(fill_value=0))


def part_of(sheet, unit, folder):
    sheet.drop(columns=[] if unit == "spots" else "sample").to_csv(path := folder / f"{unit}.csv", index=False)
    return {"samples": path, "subset": True}


def lone_marker(folder):
    """In 29 of the SELDI spectra, one feature is raised fourfold in 10 that are drawn at random."""
    peaks = seldi_study(folder)[0].to_pandas("peaks")
    matrix, labels = peaks.pivot(index="sample", columns="feature_id", values="intensity"), np.arange(29) // 19
    for features in (None, 1):
        learner, rng, values = partial(learn, log=True, features=features), np.random.default_rng(0), []
        for _ in range(40):
            drawn = matrix.to_numpy()[rng.choice(len(matrix), 29, replace=False)]
            drawn[labels == 1, rng.integers(drawn.shape[1])] *= 4
            samples = Observations(drawn, np.empty((29, 0)), np.ones(29))
            outcome = cross_validate(learner, samples, labels, np.arange(29), folds=10, repeats=1, no_match_rate=0.001)
            values.append(outcome.accuracies.mean())
        print(f"One marker, features={features or 'auto'}: {np.mean(values):.3f}")


def faahko(folder):
    result = run(mslib.lcms, real_data("lcms/faahko"), folder / "result", preset="small-molecule")
    print(f"faahKO: {accuracy(classify(result, pd.read_csv(real_data('lcms/faahko_samples.csv')), folder)):.3f}")


def seldi_study(folder):
    """The matrix of all 167 spectra, which is made without their labels; and the labels of the two classes."""
    data = real_data("maldi/prodata_breast_seldi")
    labels = pd.read_csv(data / "labels.csv").query("group in @SELDI_CLASSES")
    result = run(mslib.maldi, data / "spectra", folder / "result")
    runs = labels["file"].str.removesuffix(".csv.gz")
    return result, pd.DataFrame({"run": runs, "group": labels["group"].map(SELDI_CLASSES)})


def seldi(folder):
    result, sheet = seldi_study(folder)
    for scale in ("log", "linear"):
        value = accuracy(classified := classify(result, sheet, folder, scale=scale))
        print(f"SELDI, {sheet['group'].value_counts().to_dict()}, scale={scale}: {value:.3f}")
        rows = classified.to_pandas("predictions").dropna(subset=["label", "predicted"])
        error = calibration_error(rows["probability"].to_numpy(), (rows["label"] == rows["predicted"]).to_numpy())
        print(
            f"  calibration error {error:.3f}", classified.to_pandas("performance")[["auroc", "n_no_match"]], sep="\n"
        )


def shuffles(folder, count, **settings):
    (result, sheet), rng = seldi_study(folder), np.random.default_rng(0)
    for _ in range(count):
        yield classify(result, sheet.assign(group=rng.permutation(sheet["group"])), folder, **settings)


def shuffled_accuracy(folder):
    outcomes = [
        (accuracy(it), it.to_pandas("predictions")["probability"].mean()) for it in shuffles(folder, 100, repeats=1)
    ]
    values, probabilities = zip(*outcomes)
    print(f"SELDI, {len(values)} shuffles of the labels: {np.mean(values):.3f} (SD {np.std(values):.3f})")
    print(f"  mean probability of the predicted class {np.mean(probabilities):.3f}")


def shuffled_fdr(folder):
    """The ranking does not depend on the cross-validation, which is therefore as short as it can be."""
    least = [it.to_pandas("ranking")["q_value"].min() for it in shuffles(folder, 1000, folds=2, repeats=1)]
    print(f"SELDI, {len(least):,} shuffles: {np.mean(np.less_equal(least, 0.05)):.1%} have a feature at 5% FDR")


if __name__ == "__main__":
    main(__doc__, species, unknown_species, faahko, seldi, lone_marker, shuffled_accuracy, shuffled_fdr)
