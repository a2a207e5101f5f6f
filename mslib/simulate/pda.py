"""The spike-in experiment of Codrea et al. (section 2.1), simulated as the centroids of an FT instrument."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

ISOTOPE_STEP = 1.00335
LIMIT = 1000.0  # fainter centroids are not recorded
SPIKE_MZ = 432.90032 + np.arange(4) * ISOTOPE_STEP / 3  # angiotensin I, triply charged
SPIKE_HEIGHTS = 4.5 * LIMIT * np.array([1.0, 0.76, 0.34, 0.11])  # the fourth isotope stays below the limit
SPIKE_RT = 1335.0


@dataclass(frozen=True)
class SpikeIn:
    """A digest in every run, and the spike in the odd ones. The paper had 430,000 features a run over 1,200 Da."""

    features: int = 430_000
    mz_range: tuple[float, float] = (400.0, 1600.0)
    gradient: int = 3000  # seconds, with a scan in each
    drift: float = 12.0  # the standard deviation of a run's shift, in seconds
    seed: int = 0

    def run(self, number: int) -> pd.DataFrame:
        """The `mz`, `rt` and `intensity` of a run's centroids."""
        rng = np.random.default_rng([self.seed, 1, number])
        ions = self._digest()
        if number % 2:
            spike = {"peptide": len(ions), "mz": SPIKE_MZ, "rt": SPIKE_RT, "sigma": 6.0, "height": SPIKE_HEIGHTS}
            ions = pd.concat([ions, pd.DataFrame(spike)], ignore_index=True)
        mz, scan, intensity = self._elute(ions, rng)
        specks = max(self.features - len(mz), 0)
        mz = np.append(mz * (1 + rng.normal(0, 1e-6)), rng.uniform(*self.mz_range, specks))
        scan = np.append(scan, rng.integers(self.gradient, size=specks))
        intensity = np.append(intensity, LIMIT * (1 + rng.exponential(0.4, specks)))
        order = np.lexsort((mz, scan))
        return pd.DataFrame({"mz": mz[order], "rt": scan[order] + 0.07 * (number % 12), "intensity": intensity[order]})

    def write(self, folder: Path, runs: int = 12) -> None:
        """As peak lists, named for whether they hold the spike."""
        folder.mkdir(parents=True, exist_ok=True)
        for number in range(runs):
            table = pa.Table.from_pandas(self.run(number).round({"mz": 6, "rt": 2, "intensity": 0}))
            pyarrow.csv.write_csv(table, folder / f"{'spiked' if number % 2 else 'control'}{number // 2:03d}.csv")

    def _digest(self) -> pd.DataFrame:
        rng = np.random.default_rng([self.seed, 0])
        count = self.features // 140  # which leaves about a third of the features to noise
        low, high = self.mz_range
        mz, charge = low + (high - low) * rng.beta(1.2, 2.2, count), rng.choice([1, 2, 3], count, p=[0.15, 0.55, 0.3])
        heavy = (mz * charge / 1800)[:, None]
        shares = heavy ** np.arange(5) / [1, 1, 2, 6, 24]
        height = (LIMIT * rng.lognormal(2.5, 1.3, count))[:, None] * shares / shares.max(axis=1, keepdims=True)
        return pd.DataFrame(
            {
                "peptide": np.repeat(np.arange(count), 5),
                "mz": (mz[:, None] + np.arange(5) * ISOTOPE_STEP / charge[:, None]).ravel(),
                "rt": np.repeat(rng.uniform(0.03, 0.97, count) * self.gradient, 5),
                "sigma": np.repeat(rng.lognormal(np.log(6), 0.2, count), 5),
                "height": height.ravel(),
            }
        )

    def _elute(self, ions: pd.DataFrame, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        peptide, mz, rt, sigma, height = (ions[name].to_numpy() for name in ions)
        shift, bend, phase = rng.normal(0, self.drift), rng.normal(0, self.drift / 2), rng.uniform(0, 2 * np.pi)
        jitter, loading = rng.normal(0, 1, (2, peptide.max(initial=0) + 1))[:, peptide]
        apex = rt + shift + bend * np.sin(phase + 5 * rt / self.gradient) + 1.5 * jitter
        height = height * np.exp(0.1 * loading + rng.normal(0, 0.08))
        reach = (sigma * np.sqrt(2 * np.log(np.maximum(2 * height / LIMIT, 1)))).astype(int)
        ion = np.repeat(np.arange(len(mz)), 2 * reach + 1)
        scan = np.round(apex[ion]) + np.arange(len(ion)) - (np.cumsum(2 * reach + 1) - reach - 1)[ion]
        level = height[ion] * np.exp(-0.5 * ((scan - apex[ion]) / sigma[ion]) ** 2)
        level = level * rng.lognormal(0, 0.1, len(ion)) + rng.normal(0, 0.15 * LIMIT, len(ion))
        seen = (level > LIMIT) & (scan >= 0) & (scan < self.gradient)
        error = rng.normal(0, 1e-6, seen.sum()) * np.sqrt(0.5 + 5 * LIMIT / level[seen])
        return mz[ion[seen]] * (1 + error), scan[seen], level[seen]
