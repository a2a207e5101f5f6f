"""The parameters of `mslib merge`."""

from __future__ import annotations

from dataclasses import dataclass

from mslib.params.compounds import CompoundParams
from mslib.params.groups import GroupsParams
from mslib.params.ids import IdsParams
from mslib.params.mastermap import AlignParams, LinkParams, MatrixParams, NormalizeParams


@dataclass(frozen=True)
class MergeParams:
    align: AlignParams = AlignParams()
    link: LinkParams = LinkParams()
    normalize: NormalizeParams = NormalizeParams()
    matrix: MatrixParams = MatrixParams()
    ids: IdsParams = IdsParams()
    groups: GroupsParams = GroupsParams()
    compounds: CompoundParams = CompoundParams()
