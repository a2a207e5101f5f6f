"""A consensus map as an APML 2.0 alignment (Brusniak et al. 2008, BMC Bioinformatics 9:542). Times are seconds."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count
from typing import Any, BinaryIO
from urllib.parse import quote, unquote

from mslib._version import __version__
from mslib.io.export.consensus_map import FeatureMap, accessions, as_uri, mass_shifts, write_text
from mslib.io.export.escape import xml
from mslib.io.files import names


def write(stream: BinaryIO, source: FeatureMap) -> None:
    write_text(stream, _pieces(source))


def _pieces(source: FeatureMap) -> Iterator[str]:
    yield (
        '<?xml version="1.0" encoding="UTF-8"?>\n<apml xmlns="http://www.systemsbiology.org/apml">\n'
        f'<dataProcessing processingDate="{source.finished}">'
        f'<software name="mslib" type="alignment" version="{__version__}"/></dataProcessing>\n'
        f'<data><alignment>\n<feature_source_list count="{len(source.columns)}">\n'
    )
    for number, (name, path) in enumerate(zip(source.columns["name"], source.columns["path"])):
        # A source has no name but its location, so a path that would not tell the run gives way to the name.
        uri = as_uri(path)
        location = uri if names.run_name(unquote(uri)) == name else quote(name, safe="", errors="replace")
        yield f'<source id="{number}" location="{location}"/>\n'
    yield f'</feature_source_list>\n<aligned_features count="{len(source.features)}">\n'
    member_ids = count(int(source.features["feature_id"].max()) + 1)  # both kinds of feature share one set of ids
    for part in source.parts():
        for feature, values in part.by_feature():
            members = "".join(_member(value, next(member_ids)) for value in values)
            yield (
                f'<aligned_feature id="{feature.feature_id}"><coordinate {_place(feature)}/>\n'
                f'<features count="{len(values)}">\n{members}</features>{_peptide(feature)}</aligned_feature>\n'
            )
    yield "</aligned_features>\n</alignment></data>\n</apml>\n"


def _place(item: Any) -> str:
    intensity = "" if math.isnan(item.intensity) else f' intensity="{item.intensity}"'
    charge = f' charge="{item.charge}"' if item.charge else ""
    return f'mz="{item.mz}" rt="{0 if math.isnan(item.rt) else item.rt}"{intensity}{charge}'


def _member(value: Any, number: int) -> str:
    span = f'<time_range min="{value.rt_start}" max="{value.rt_end}"/>' if value.rt_start <= value.rt_end else ""
    filled = ' annotation="filled"' if value.filled else ""
    return (
        f'<feature id="{number}" source="{value.column}"{filled}>'
        f"<coordinate {_place(value)}>{span}</coordinate></feature>\n"
    )


def _peptide(feature: Any) -> str:
    if not feature.sequence:
        return ""
    last = len(feature.sequence) - 1
    proteins = "".join(f'<protein accession_num="{xml(name)}"/>' for name in accessions(feature.protein))
    modifications = "".join(
        f'<modification position="{min(max(position - 1, 0), last)}" value="{shift}"/>'
        for position, shift in mass_shifts(feature.peptidoform, last + 1)
        if position is not None
    )
    # No count: the schema would have it be a negative integer here.
    return (
        f"<ppids><ppid><peptide_sequence>{xml(feature.sequence)}</peptide_sequence>"
        f"{proteins and f'<proteins>{proteins}</proteins>'}"
        f"{modifications and f'<modifications>{modifications}</modifications>'}</ppid></ppids>"
    )
