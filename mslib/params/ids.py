"""The parameters of `--ids`."""

from __future__ import annotations

from dataclasses import dataclass

from mslib.params.base import Tolerance, setting


@dataclass(frozen=True)
class IdsParams:
    max_q: float = setting(0.01, "Largest q-value of a match, from the file or else from its decoys", low=0, high=1)
    min_probability: float = setting(0.9, "Least probability (or 1 - PEP) where there is no q-value", low=0, high=1)
    max_expect: float = setting(0.01, "Largest E-value where a file has neither of those, and no decoys", low=0)
    trust_unscored: bool = setting(False, "Use every match of a file that has no measure of confidence at all")
    decoy_prefix: str = setting("", "What starts a decoy's accession, besides DECOY_, rev_, REV__, XXX_ and their like")
    mz_tolerance: Tolerance | None = setting(
        None, "Between a peptide's m/z and its feature's; auto: from the matches themselves, up to about 20 ppm"
    )
    rt_tolerance: float = setting(30.0, "Seconds by which a match may lie outside its feature's elution", low=0.001)
