"""The parameters of ion groups."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from mslib.errors import UsageError
from mslib.params.base import Tolerance, setting

if TYPE_CHECKING:
    from mslib.chemistry import Adduct

_POSITIVE = (
    "[M+H]+, [M+Na]+, [M+NH4]+, [M+K]+, [M+H-H2O]+, [M+H-NH3]+, [2M+H]+, [2M+Na]+, [2M+NH4]+, [2M+K]+, [M+2Na-H]+, "
    "[M+ACN+H]+, [M+ACN+Na]+, [M+H-2H2O]+, [M+H-HCOOH]+, [M+H-CO2]+, [M+H-CO]+, [M+H-CH3OH]+, [M+H-C6H10O5]+, "
    "[3M+H]+, [3M+Na]+, [M+2H]2+, [M+H+Na]2+, [M+H+K]2+, [M+2Na]2+, [M+H+NH4]2+, [M+2NH4]2+, [2M+H-H2O]+"
)
_NEGATIVE = (
    "[M-H]-, [M+FA-H]-, [M+Cl]-, [M+HAc-H]-, [M-H-H2O]-, [M-H-CO2]-, [2M-H]-, [M+Na-2H]-, [M+K-2H]-, [2M+Na-2H]-, "
    "[2M+FA-H]-, [M+FA+Na-2H]-, [M-H-NH3]-, [M-H-C6H10O5]-, [3M-H]-, [M-2H]2-, [2M+Cl]-, [M+Br]-, "
    "[M+TFA-H]-, [M+NO3]-"
)


@dataclass(frozen=True)
class GroupsParams:
    enabled: bool = setting(False, "Whether to group the adducts, multimers and in-source fragments of a compound")
    max_chance: float = setting(
        0.04, "The highest estimated share of grouped rows that are grouped by chance", low=0, high=1
    )
    adducts: str = setting(
        f"{_POSITIVE}, {_NEGATIVE}",
        "The ion forms, the commonest first. A group needs one of the first three of a polarity",
    )
    extra_adducts: str = setting("", "Ion forms to add to those, such as `[M+Li]+, [M+TFA-H]-`")
    polarity: Literal["positive", "negative"] | None = setting(
        None, "The polarity of inputs that do not state theirs; `auto` takes the one that groups more rows"
    )
    mz_tolerance: Tolerance | None = setting(None, "The widest error of a mass difference between two ions")

    def __post_init__(self) -> None:
        if self.enabled and len(self.forms()) < 2:
            raise UsageError("groups.adducts needs at least two ion forms, such as '[M+H]+, [M+Na]+'")

    def forms(self) -> list[Adduct]:
        """A form that is given twice, in whatever spelling, counts once."""
        from mslib.chemistry import adduct  # a job without groups does not load the table of elements

        forms: dict[tuple[int, float, int], Adduct] = {}
        for key, text in (("adducts", self.adducts), ("extra_adducts", self.extra_adducts)):
            try:
                for it in (adduct(name) for name in map(str.strip, re.split("[,;]", text)) if name):
                    forms.setdefault((it.molecules, round(it.shift, 6), it.charge), it)
            except ValueError as error:
                raise UsageError(f"groups.{key}: {error}") from None
        return list(forms.values())
