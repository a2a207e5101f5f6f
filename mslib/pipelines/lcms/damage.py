"""What an update has to make again of a MasterMap some of whose files are missing or damaged."""

from __future__ import annotations

from typing import NamedTuple

from mslib._wording import counted, some
from mslib.pipelines.growth.ledger import USED, Ledger
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult, place_of, read_frame

# From the other tables, as far as that is possible.
_ALWAYS_WRITTEN = {"consensus", "gaps", "updates", "compounds", "compound_list", "ms2_reserves"}
_LOSSES = {
    "samples": "The runs' earlier labels were lost. Those that --samples does not describe now have none.",
    "updates": "The list of earlier updates was lost, and begins anew.",
    "gaps": "What gap filling had found may have been lost with it; --backfill searches for that again.",
    "ms2_reserves": "Some rows lost their spare MS2 spectra, and will have none if the run of their best is removed.",
}


class Damage(NamedTuple):
    files: frozenset[str] = frozenset()
    runs: frozenset[str] = frozenset()  # that have to be read again
    is_total: bool = False  # the result has to be built again


def assess(job: Job, stored: StoredResult | None, ledger: Ledger) -> Damage:
    if stored is None or not (files := frozenset(stored.damaged_files())):
        return Damage()
    blocks: dict[str, set[int]] = {}
    for name in (it for it in files - stored.files_of_analyses() if "/" in it):
        blocks.setdefault(name.partition("/")[0], set()).add(place_of(name)[0])
    used = frozenset(run for run, it in ledger.runs.items() if it.state == USED)
    has_grown, values = "updates" in stored.tables, blocks.get("mastermap", set())
    # Only `consensus` has a feature's polarity and voltage, and only it or the values have its id.
    summaries = blocks.get("consensus", set())
    is_beyond_repair = bool(summaries and (summaries & values or len(stored.manifest.get("channels", ())) != 1))
    text = f"{some(sorted(files), 3)} in {stored.root} had been damaged"
    if blocks and (not has_grown or is_beyond_repair or set(blocks) - {"mastermap", *_ALWAYS_WRITTEN}):
        job.warnings.append(f"{text}, so it was built again{', with new feature ids' * has_grown}.")
        job.warnings += [_LOSSES[it] for it in ("samples", "updates") if it in blocks]
        return Damage(files, used, is_total=True)
    runs = frozenset(run for block in values for run in used - _runs_with_values(stored, block, files))
    how = f" by reading {counted(len(runs), 'run')} again" if runs else ""
    job.warnings.append(f"{text}, and the result was mended{how}.")
    job.warnings += [_LOSSES[it] for it in ("updates", "ms2_reserves") if it in blocks]
    job.warnings += [_LOSSES["gaps"]] * ("gaps" in stored.tables and bool(values or "gaps" in blocks))
    return Damage(files, runs)


def _runs_with_values(stored: StoredResult, block: int, damaged: frozenset[str]) -> set[str]:
    intact = (stored.path(name) for name in stored.layers("mastermap")[block] if name not in damaged)
    return {run for path in intact for run in read_frame(path, ["run", "filled"]).query("not filled")["run"].unique()}
