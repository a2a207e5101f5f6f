"""A consensus map as mzTab 1.0 (Griss et al. 2014, Mol Cell Proteomics 13:2765).

A peptide row has to have a sequence, so features without one go in the small-molecule section.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from mslib._version import __version__
from mslib.io.export.abundances import Abundances, Rows
from mslib.io.export.consensus_map import FeatureMap, accessions, as_uri, write_text
from mslib.io.export.escape import bare_cell
from mslib.io.export.unimod import modification_terms

_PROTEIN = ["accession", "description", "taxid", "species", "database", "database_version", "search_engine",
            "best_search_engine_score[1]", "ambiguity_members", "modifications", "protein_coverage"]  # fmt: skip
_PEPTIDE = ["sequence", "accession", "unique", "database", "database_version", "search_engine",
            "best_search_engine_score[1]", "modifications", "retention_time", "retention_time_window", "charge",
            "mass_to_charge", "spectra_ref"]  # fmt: skip
_MOLECULE = ["identifier", "chemical_formula", "smiles", "inchi_key", "description", "exp_mass_to_charge",
             "calc_mass_to_charge", "charge", "retention_time", "taxid", "species", "database", "database_version",
             "spectra_ref", "search_engine", "best_search_engine_score[1]", "modifications"]  # fmt: skip
_FEATURE_ID, _PEPTIDOFORM, _PROTEINS = "opt_global_feature_id", "opt_global_peptidoform", "opt_global_proteins"
_FEATURE_IDS, _GROUP, _COUNTED = "opt_global_feature_ids", "opt_global_protein_group", "opt_global_counted"
_CONTAMINANT = "opt_global_contaminant"
_NO_SCORE = "[MS, MS:1001153, search engine specific score, ]"
_ABUNDANCE = "[, , normalized intensity, ]"


def write(stream: BinaryIO, source: FeatureMap) -> None:
    write_text(stream, (f"MTD\t{key}\t{value}\n" for key, value in _metadata(source)))
    values = Abundances(source)
    if _has_proteins(source):
        names, optional = ("PRH", "PRT", "protein"), [_GROUP, _CONTAMINANT]
        write_text(stream, _section(source, names, _PROTEIN, optional, values.of_groups(), _protein))
    if len(source.identified):
        names, optional = ("PEH", "PEP", "peptide"), [_FEATURE_ID, _PEPTIDOFORM, _PROTEINS, _GROUP, _COUNTED]
        rows = values.of_features(identified=True)
        if values.fractions.any():  # a sample's value has to be the sum over all the features of an ion
            rows, optional = values.of_ions(), [*optional, _FEATURE_IDS]
        write_text(stream, _section(source, names, _PEPTIDE, optional, rows, _peptide))
    if len(source.identified) < len(source.features):
        names, rows = ("SMH", "SML", "smallmolecule"), values.of_features(identified=False)
        write_text(stream, _section(source, names, _MOLECULE, [_FEATURE_ID], rows, _molecule))


def _has_proteins(source: FeatureMap) -> bool:
    return bool((source.identified["protein"] != "").any())


def _metadata(source: FeatureMap) -> Iterator[tuple[str, str]]:
    yield from [("mzTab-version", "1.0.0"), ("mzTab-mode", "Summary"), ("mzTab-type", "Quantification")]
    yield "description", "Aligned and normalised features"
    yield "software[1]", f"[MS, MS:1000799, custom unreleased software tool, mslib {__version__}]"
    yield from [("peptide_search_engine_score[1]", _NO_SCORE), ("smallmolecule_search_engine_score[1]", _NO_SCORE)]
    if _has_proteins(source):
        yield from [("protein_search_engine_score[1]", _NO_SCORE), ("protein-quantification_unit", _ABUNDANCE)]
    yield "fixed_mod[1]", "[MS, MS:1002453, No fixed modifications searched, ]"
    forms = source.identified[["peptidoform", "sequence"]].drop_duplicates().itertuples(index=False)
    terms = sorted({f"[{', '.join(term)}, ]" for form in forms for _, term in modification_terms(*form)})
    for number, term in enumerate(terms or ["[MS, MS:1002454, No variable modifications searched, ]"], 1):
        yield f"variable_mod[{number}]", term
    if source.has_times:
        yield "quantification_method", "[MS, MS:1001834, LC-MS label-free quantitation analysis, ]"
    yield from [("peptide-quantification_unit", _ABUNDANCE), ("small_molecule-quantification_unit", _ABUNDANCE)]
    for number, path in enumerate(source.columns["path"], 1):
        yield f"ms_run[{number}]-location", as_uri(path)
    for number in range(1, len(source.columns) + 1):
        yield f"assay[{number}]-quantification_reagent", "[MS, MS:1002038, unlabeled sample, ]"
        yield f"assay[{number}]-ms_run_ref", f"ms_run[{number}]"
    for number, (sample, members) in enumerate(source.columns.groupby("sample", sort=False), 1):
        yield f"study_variable[{number}]-assay_refs", ", ".join(f"assay[{place + 1}]" for place in members.index)
        yield f"study_variable[{number}]-description", _text(sample)


def _section(
    source: FeatureMap,
    names: tuple[str, str, str],
    leading: list[str],
    optional: list[str],
    rows: Rows,
    describe: Callable[[Any], dict[str, object]],
) -> Iterator[str]:
    heading, prefix, kind = names
    samples = source.columns["sample"]
    abundances = [f"{kind}_abundance_assay[{number + 1}]" for number in range(len(samples))] + [
        f"{kind}_abundance_{statistic}study_variable[{number + 1}]"
        for number in range(samples.nunique())
        for statistic in ("", "stdev_", "std_error_")
    ]
    yield "\n" + "\t".join([heading, *leading, *abundances, *optional]) + "\n"
    for described, numbers in rows:
        for item, row in zip(described.itertuples(index=False), numbers.tolist()):
            cells = describe(item)
            before, after = ([cells.get(name) for name in group] for group in (leading, optional))
            line = (prefix, *before, *row, *after)
            yield "\t".join(["null" if cell is None or cell != cell else str(cell) for cell in line]) + "\n"


def _protein(group: Any) -> dict[str, object]:
    first, *others = accessions(group.protein_group)
    return {
        "accession": _text(first),
        "ambiguity_members": ",".join(map(_text, others)) or None,
        _GROUP: _text(group.protein_group),
        _CONTAMINANT: int(group.contaminant),
    }


def _peptide(feature: Any) -> dict[str, object]:
    group = feature.protein_group if isinstance(feature.protein_group, str) else ""
    terms = modification_terms(feature.peptidoform, feature.sequence)
    changes = [term.accession if position is None else f"{position}-{term.accession}" for position, term in terms]
    return {
        "sequence": _text(feature.sequence),
        "accession": _text(accessions(group)[0]) if group else None,
        "unique": int(feature.evidence == "unique" and len(accessions(group)) == 1) if group else None,
        "modifications": ",".join(changes) or None,
        "retention_time": feature.rt,
        "charge": feature.charge or None,
        "mass_to_charge": feature.mz,
        _FEATURE_ID: feature.feature_id,
        _FEATURE_IDS: getattr(feature, "parts", None),
        _PEPTIDOFORM: _text(feature.peptidoform),
        _PROTEINS: _text(feature.protein),
        _GROUP: _text(group),
        _COUNTED: int(feature.counted),
    }


def _molecule(feature: Any) -> dict[str, object]:
    place = {"exp_mass_to_charge": feature.mz, "charge": feature.charge or None, "retention_time": feature.rt}
    return place | {_FEATURE_ID: feature.feature_id}


def _text(text: str) -> str:
    return bare_cell(text).strip() or "null"
