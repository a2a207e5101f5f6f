"""Feature lists of small molecules, each of which is seen as several known ions."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

# Molecules, added mass, charge, and the share of compounds that show it. Typed out, so that they check `chemistry`.
FORMS = {
    "[M+H]+": (1, 1.007276, 1, 0.92),
    "[M+Na]+": (1, 22.989221, 1, 0.45),
    "[M+NH4]+": (1, 18.033826, 1, 0.2),
    "[M+K]+": (1, 38.963158, 1, 0.15),
    "[M+H-H2O]+": (1, -17.003289, 1, 0.25),
    "[M+H-NH3]+": (1, -16.019273, 1, 0.1),
    "[2M+H]+": (2, 1.007276, 1, 0.12),
    "[2M+Na]+": (2, 22.989221, 1, 0.06),
    "[M+2H]2+": (1, 2.014553, 2, 0.03),
    "[M-H]-": (1, -1.007276, -1, 0.92),
    "[M+FA-H]-": (1, 44.998203, -1, 0.3),
    "[M+Cl]-": (1, 34.969401, -1, 0.25),
    "[M+Na-2H]-": (1, 20.974668, -1, 0.12),
    "[M-H-H2O]-": (1, -19.017841, -1, 0.15),
    "[M-H-CO2]-": (1, -44.997106, -1, 0.1),
    "[2M-H]-": (2, -1.007276, -1, 0.15),
}
_ELEMENTS = np.array([12.0, 1.00782503, 14.00307401, 15.99491462])  # C, H, N, O
_SODIUM_FOR_PROTON = 21.981945
_DETECTION_LIMIT = 1e4


@dataclass(frozen=True)
class Metabolome:
    compounds: int = 600
    runs: int = 12
    polarities: tuple[int, ...] = (1,)
    gradient: float = 600.0  # seconds
    width: float = 5.0  # seconds at half height
    ppm: float = 1.5  # the error of a strong ion's m/z; half of it is the same in every run
    apex_error: float = 0.04  # of a strong ion in one run, in peak widths
    biological: float = 0.5  # standard deviation of a compound's log abundance
    technical: float = 0.1  # and of an ion's
    coeluting: float = 0.2  # the share of compounds that have exactly the retention time of another
    mimics: float = 0.0  # the share that also differ from it by exactly the mass of Na - H
    seed: int = 0

    def ions(self) -> pd.DataFrame:
        """The truth: `compound`, `adduct`, `neutral_mass`, `mz`, `charge`, `polarity`, `rt`, `fwhm` and `intensity`."""
        rng, n = np.random.default_rng(self.seed), self.compounds
        carbon = rng.integers(5, 40, n)
        nitrogen, oxygen = rng.poisson(1, n), rng.integers(1, 4 + carbon // 3)
        hydrogen = 2 * carbon + 2 + nitrogen - 2 * rng.integers(0, 2 + carbon // 3)
        mass = np.column_stack([carbon, hydrogen, nitrogen, oxygen]) @ _ELEMENTS
        rt, width = rng.uniform(30, self.gradient, n), self.width * rng.lognormal(0, 0.2, n)
        followers, mimics = int(n * self.coeluting), int(n * self.mimics)
        rt[n - followers :] = rt[:followers]
        mass[n - followers :][:mimics] = mass[:mimics] + _SODIUM_FOR_PROTON
        height, parts = rng.lognormal(np.log(50 * _DETECTION_LIMIT), 1.5, n), []
        for name, (molecules, shift, charge, share) in FORMS.items():
            if np.sign(charge) in self.polarities:
                response = 1 if share > 0.5 else rng.lognormal(-1.5, 1, n)
                truth = {"compound": np.arange(n), "adduct": name, "neutral_mass": mass, "rt": rt, "fwhm": width}
                ion = {"mz": (molecules * mass + shift) / abs(charge), "intensity": height * response}
                part = pd.DataFrame(truth | ion | {"charge": abs(charge), "polarity": np.sign(charge)})
                parts.append(part[rng.random(n) < share])
        ions = pd.concat(parts, ignore_index=True)
        is_hidden = ions[["mz", "rt", "polarity"]].round(3).duplicated()  # behind a mimic's ion
        return ions[~is_hidden].reset_index(drop=True)

    def features(self) -> pd.DataFrame:
        """What is detected in each `run`, with `ion` as the place in `ions()`. Weak ions are measured less well."""
        rng, ions, runs = np.random.default_rng([self.seed, 1]), self.ions(), []
        n, compound = len(ions), ions["compound"].to_numpy()
        bias = rng.normal(0, self.ppm / 2, n)
        for run in range(self.runs):
            intensity = ions["intensity"] * rng.lognormal(0, self.biological, self.compounds)[compound]
            noise = np.sqrt(1 + 5 * _DETECTION_LIMIT / intensity)
            drift = rng.normal(0, self.width / 2) + rng.normal(0, self.width / 10, self.compounds)[compound]
            seen = ions[["charge", "polarity"]].assign(
                run=f"run{run:03d}",
                ion=np.arange(n),
                mz=ions["mz"] * (1 + 1e-6 * (bias + rng.normal(0, self.ppm / 2 * noise))),
                rt=ions["rt"] + drift + rng.normal(0, self.width * self.apex_error * noise),
                fwhm=ions["fwhm"] * rng.lognormal(0, 0.06 * noise),
                intensity=intensity * rng.lognormal(0, self.technical * noise),
            )
            seen["charge"] *= seen["intensity"] > 5 * _DETECTION_LIMIT  # a weak ion shows no isotope
            runs.append(seen[seen["intensity"] > _DETECTION_LIMIT])
        return pd.concat(runs, ignore_index=True)

    def write(self, folder: Path, without: tuple[str, ...] = ()) -> list[Path]:
        """A feature list for each run."""
        folder.mkdir(parents=True, exist_ok=True)
        for run, rows in self.features().groupby("run"):
            rows.drop(columns=["run", "ion", *without]).to_csv(folder / f"{run}.tsv", sep="\t", index=False)
        return sorted(folder.glob("*.tsv"))

    def judge(self, mastermap: pd.DataFrame, consensus: pd.DataFrame) -> dict[str, float]:
        """Precision and recall over pairs of rows, and the share of grouped rows with the right adduct and mass."""
        made = self.features().sort_values("intensity")
        values = mastermap[["feature_id", "intensity"]].sort_values("intensity")
        found = pd.merge_asof(values, made, on="intensity", direction="nearest")  # no two intensities are the same
        ion = found.groupby("feature_id")["ion"].agg(lambda it: it.mode()[0])
        rows = consensus.join(ion, on="feature_id").join(self.ions(), on="ion", rsuffix="_true")

        def pairs(*keys: str) -> float:
            sizes = rows.groupby(list(keys)).size()
            return float((sizes * (sizes - 1) // 2).sum())

        right, named = pairs("ion_group", "compound"), rows.dropna(subset="neutral_mass")
        has_mass = np.isclose(named["neutral_mass"], named["neutral_mass_true"], rtol=6e-6 * self.ppm)
        return {
            "precision": right / max(pairs("ion_group"), 1),
            "recall": right / pairs("compound"),
            "named": float((has_mass & (named["adduct"] == named["adduct_true"])).mean()),
        }
