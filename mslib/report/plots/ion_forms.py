"""The report's plot of the adducts, multimers and fragments that ion groups hold."""

from __future__ import annotations

from matplotlib.figure import Figure

from mslib.report.figure import fixed_figure, label, room_for
from mslib.report.parts import COLOURS, Plot, ResultView

_MOST_FORMS = 12


def ion_forms(result: ResultView) -> Figure | None:
    if "adduct" not in result.columns("consensus"):
        return None
    counts = result.read("consensus", ["adduct"])["adduct"].value_counts().sort_index()
    if counts.empty:
        return None
    shown = counts.nlargest(_MOST_FORMS)[::-1]
    figure, axes = fixed_figure(height=0.9 + 0.18 * len(shown), left=room_for(list(shown.index)))
    axes.bar_label(axes.barh(range(len(shown)), shown, color=COLOURS[0]), fmt="{:,.0f}", padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), shown.index)
    if len(counts) > len(shown):
        axes.set_title(f"the commonest {len(shown)} of {len(counts)} forms", loc="right", fontsize=8)
    label(axes, "Consensus features")
    return figure


PLOT = Plot(
    "ion_forms",
    "Adducts and fragments",
    "The forms of the ions that are in an ion group. Many sodium or potassium adducts point to salts in the samples or "
    "solvents, many multimers to high concentrations, and many losses to harsh settings of the ion source.",
    ion_forms,
    needs_estimate="groups",
)
