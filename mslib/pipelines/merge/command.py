"""`mslib merge`: one MasterMap from several. SuperHirn: Mueller et al., Proteomics 7:3470, 2007, section 4."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from mslib._warnings import collecting_warnings
from mslib._wording import quoted
from mslib.errors import UsageError
from mslib.io.config import read_config
from mslib.io.files import fs
from mslib.io.files.fs import PathLike, as_paths
from mslib.io.samples.join import join_sheets, load_sheet
from mslib.params.merge import MergeParams
from mslib.params.resolve import as_settings, resolve
from mslib.pipelines.dataframes.staging import stage_sheet
from mslib.pipelines.growth.ledger import USED, Entry, Ledger
from mslib.pipelines.plan import Plan
from mslib.pipelines.runner import Job, run_job
from mslib.pipelines.subset import subset_option
from mslib.results.result import Result, as_stored
from mslib.results.store import MANIFEST, StoredResult

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from mslib.pipelines.dataframes.staging import Sheet
    from mslib.pipelines.mastermap.existing import ExistingMap


@collecting_warnings()
def merge(
    spark: SparkSession | None,
    results: Iterable[Result | PathLike],
    out: PathLike,
    *,
    samples: Sheet | None = None,
    subset: bool = False,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Align and link whole MasterMaps (consensus maps) into one, without their raw files.

    The new result numbers its features afresh. It takes over the parameters on which the results agree. As in `lcms`,
    the driver links up to `link.driver_features` features itself, and leaves more to the executors.

    Args:
        spark: Your SparkSession, which is left as it was. With None, a local one is started when it is needed.
        results: Two or more results of `lcms`, `pda` or `merge`, or their folders.
        out: The folder or URI of the result.
        samples: A sample sheet of all runs. Without it, the results' own sheets are joined.
        subset: Whether the sheet may also name runs that the results lack.
        preset: The name of a set of parameters.
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters, such as `{"link.max_q": 0.05}`, which override the file.
        overwrite: Whether a different result in `out` may be replaced. Work that still applies is reused.

    Returns:
        A Result with the tables of `lcms`, except `gaps`.

    Raises:
        UsageError: An argument, parameter or path is wrong.
        MslibError: The job failed. An earlier result in `out` is untouched.

    Example:
        >>> mslib.merge(spark, ["january", "february"], "merged")
    """
    out = fs.absolute(out)
    given = [results] if isinstance(results, str | os.PathLike | Result) else results
    sources = sorted({it.root: it for it in map(as_stored, given)}.values(), key=lambda it: it.root)
    if len(sources) < 2:
        raise UsageError("merge needs at least two different results")
    if out in [it.root for it in sources]:
        raise UsageError(f"{out} is one of the results to merge; give the new one a folder of its own")
    earlier = _with_distinct_names(sources)
    params = resolve(MergeParams, preset, read_config(config), settings, _agreed_parameters(sources))
    runs = pd.concat([it.table("runs") for it in earlier]).sort_values("run", ignore_index=True)
    if (twice := runs["path"][runs["status"] != "failed"].duplicated()).any():
        raise UsageError(f"{runs['path'][twice.idxmax()]} is in more than one of the results, and would count twice")
    inherited = _inherited(earlier, params)
    samples = stage_sheet(samples, out)
    options = subset_option(subset, samples)
    if samples is None:
        sheet = join_sheets([_samples(it) for it in earlier])
    else:
        sheet = load_sheet(samples, runs["run"].tolist(), subset=subset)
    if len(lacking := runs["run"][~runs["run"].isin(sheet["run"])]):
        raise UsageError(
            f"the sample sheet {samples} has no row for {quoted(lacking)}, and merge takes results whole; "
            "describe those runs, or first take them out with mslib lcms --remove"
        )
    inputs = [*(it.path(MANIFEST) for it in sources), *as_paths(samples)]
    plan = Plan("merge", out, params, inputs, options, overwrite)
    return run_job(spark, plan, partial(_stages, runs, sheet, earlier, params, inherited))


def _stages(
    runs: pd.DataFrame,
    sheet: pd.DataFrame,
    earlier: list[ExistingMap],
    params: MergeParams,
    inherited: dict[str, Any],
    job: Job,
) -> None:
    from mslib.pipelines.merge.stages import run_stages  # loads numba; see "Start-up" in docs/architecture.md

    job.recorded |= inherited
    run_stages(job, runs, sheet, earlier, params)


def _inherited(earlier: Sequence[ExistingMap], params: MergeParams) -> dict[str, Any]:
    """What the manifest takes over, so that a later `--add` knows the runs and treats new ones alike."""
    entries, searches, owners = list[Entry](), list[dict[str, Any]](), dict[str, tuple[str, str]]()
    for it in earlier:
        own = [entry._replace(run=it.names.get(entry.run, entry.run)) for entry in Ledger.of(it.stored).entries]
        for entry in (entry for entry in own if entry.state == USED and entry.identity):
            root, path = owners.setdefault(str(entry.identity), (it.stored.root, entry.path))
            if root != it.stored.root:
                raise UsageError(f"{entry.path} has the same content as {path} in {root}, and would count twice")
        entries += own
        for file in it.stored.manifest.get("id_files", ()):
            searches.append(file | {"runs": [it.names[run] for run in file["runs"] if run in it.names]})
    sources = [it.stored for it in earlier]
    detection = {
        key: it for key, it in _agreed_parameters(sources).items() if key.startswith(("detect.", "screen.", "ms2."))
    }
    screened = {it.manifest["options"].get("screen") for it in sources}
    return {
        "ledger": Ledger(entries).as_json(),
        "id_files": searches,
        "parameters": as_settings(params) | detection,
        "options": {"screen": screened.pop()} if screened in ({True}, {False}) else {},
    }


def _agreed_parameters(sources: Sequence[StoredResult]) -> dict[str, Any]:
    """So that, for one, results that were not to be normalised are not scaled to each other."""
    given = {pair for it in sources for pair in it.manifest["parameters"].items()}
    values = Counter(key for key, _ in given)
    return {key: value for key, value in given if values[key] == 1}


def _with_distinct_names(sources: Sequence[StoredResult]) -> list[ExistingMap]:
    """A name that several results use is prefixed with the result's folder."""
    from mslib.pipelines.mastermap.existing import ExistingMap  # only now, so that a wrong path does not wait for numba

    runs = [it.read("runs")["run"].tolist() for it in sources]
    uses = Counter(run for names in runs for run in names)
    folders = [fs.name(it.root) for it in sources]
    prefixes = folders if len(set(folders)) == len(folders) else [f"{it}{k}" for k, it in enumerate(folders, 1)]

    def distinct(run: str, prefix: str) -> str:
        name = run
        while uses[name] > (name == run):  # an earlier merge may have made the same name
            name = f"{prefix}/{name}"
        return name

    return [
        ExistingMap(stored, {run: distinct(run, prefix) for run in names})
        for stored, names, prefix in zip(sources, runs, prefixes)
    ]


def _samples(earlier: ExistingMap) -> pd.DataFrame:
    """A run that was its own sample stays so under its new name."""
    before, after = earlier.stored.read("samples"), earlier.table("samples")
    return after.assign(sample=after["sample"].mask(before["sample"] == before["run"], after["run"]))
