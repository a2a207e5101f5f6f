"""A consensus map as OpenMS's consensusXML 1.7."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from typing import Any, BinaryIO

from mslib._version import __version__
from mslib.io.export.consensus_map import FeatureMap, accessions, mass_shifts, write_text
from mslib.io.export.escape import xml
from mslib.io.samples.design import Design

_NO_SCORE = 'score_type="none" higher_score_better="true" significance_threshold="0"'


def write(stream: BinaryIO, source: FeatureMap) -> None:
    write_text(stream, _pieces(source))


def _pieces(source: FeatureMap) -> Iterator[str]:
    yield (
        '<?xml version="1.0" encoding="UTF-8"?>\n<consensusXML version="1.7" experiment_type="label-free">\n'
        f'<dataProcessing completion_time="{source.finished}"><software name="mslib" version="{__version__}"/>'
        '<processingAction name="Feature grouping"/></dataProcessing>\n'
    )
    listed = sorted({name for protein in source.identified["protein"] for name in accessions(protein)})
    proteins = {name: f"PH_{number}" for number, name in enumerate(listed)}
    if len(source.identified):
        yield _identification_run(proteins, source.finished)
    yield f'<mapList count="{len(source.columns)}">\n'
    maps = zip(source.columns[["path", "name", "size"]].to_numpy(), _design_params(source.design))
    for number, ((path, name, size), params) in enumerate(maps):
        yield f'<map id="{number}" name="{xml(path)}" label="{xml(name)}" size="{size}">{params}</map>\n'
    yield "</mapList>\n<consensusElementList>\n"
    member_ids = count(1)  # to OpenMS, an id of 0 is no id
    for part in source.parts():
        for feature, values in part.by_feature():
            members = "".join(
                f'<element map="{value.column}" id="{next(member_ids)}" {_place(value, value.rt_aligned)} '
                f'charge="{value.charge}"/>\n'
                for value in values
            )
            yield (
                f'<consensusElement id="e_{feature.feature_id + 1}" quality="0" charge="{feature.charge}">'
                f"<centroid {_place(feature, feature.rt)}/>\n<groupedElementList>\n{members}</groupedElementList>"
                f'{_peptide(feature, proteins)}<UserParam type="int" name="feature_id" value="{feature.feature_id}"/>'
                "</consensusElement>\n"
            )
    yield "</consensusElementList>\n</consensusXML>\n"


def _design_params(design: Design) -> Iterator[str]:
    """From these OpenMS rebuilds its experimental design. A fraction group is one pass through a sample's fractions."""
    groups: dict[tuple[str, int], int] = {}
    for sample, replicate, fraction in zip(design.sample, design.technical_replicate, design.fraction):
        group = groups.setdefault((sample, replicate), len(groups) + 1)
        yield (
            f'<UserParam type="string" name="sample_name" value="{xml(sample)}"/>'
            f'<UserParam type="int" name="fraction_group" value="{group}"/>'
            f'<UserParam type="int" name="fraction" value="{fraction + 1}"/>'
        )


def _place(item: Any, rt: float) -> str:
    return f'rt="{_or_zero(rt)}" mz="{item.mz}" it="{_or_zero(item.intensity)}"'


def _or_zero(value: float) -> float:
    return 0 if math.isnan(value) else value


def _identification_run(proteins: dict[str, str], date: str) -> str:
    hits = "".join(f'<ProteinHit id="{key}" accession="{xml(name)}" score="0"/>\n' for name, key in proteins.items())
    return (
        f'<IdentificationRun id="PI_0" search_engine="unknown" search_engine_version="" date="{date}">\n'
        '<SearchParameters db="" db_version="" mass_type="monoisotopic" charges="" precursor_peak_tolerance="0" '
        f'peak_mass_tolerance="0"/>\n<ProteinIdentification {_NO_SCORE}>\n{hits}</ProteinIdentification>\n'
        "</IdentificationRun>\n"
    )


def _peptide(feature: Any, proteins: dict[str, str]) -> str:
    if not feature.sequence:
        return ""
    references = " ".join(proteins[name] for name in accessions(feature.protein))
    references = references and f' protein_refs="{references}"'
    return (
        f'<PeptideIdentification identification_run_ref="PI_0" {_NO_SCORE} RT="{feature.rt}" MZ="{feature.mz}">'
        f'<PeptideHit sequence="{xml(_modified(feature))}" charge="{feature.charge}" score="0"{references}>'
        f'<UserParam type="string" name="peptidoform" value="{xml(feature.peptidoform)}"/>'
        "</PeptideHit></PeptideIdentification>"
    )


def _modified(feature: Any) -> str:
    """OpenMS's notation, which allows one shift at a place, and writes the termini as dots."""
    shifts: dict[int | None, float] = defaultdict(float)
    for position, shift in mass_shifts(feature.peptidoform, len(feature.sequence)):
        shifts[position] += shift
    tags = {position: f"[{round(shift, 5):+}]" for position, shift in shifts.items()}
    places = enumerate([".", *feature.sequence, "."])
    return "".join(letter + tags.get(place, "") for place, letter in places if letter != "." or place in tags)
