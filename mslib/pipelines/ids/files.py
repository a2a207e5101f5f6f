"""Which search results a job has to read. A result knows those that it has read by their digests, as it knows runs."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from mslib._wording import counted, some
from mslib.errors import InputError
from mslib.io.files.digest import Content, read_digested
from mslib.io.files.discover import InputFile
from mslib.params.ids import IdsParams
from mslib.pipelines.ids.select import Selected, select_matches
from mslib.pipelines.inputs import map_inputs
from mslib.pipelines.placement import files_in_a_task, fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult


class IdFile(NamedTuple):
    """As the manifest lists it under `id_files`."""

    path: str
    size: int
    modified_ns: int
    digest: str | None
    runs: Sequence[str] = ()  # whose matches came from it
    awaits_runs: bool = False  # it describes some that the result lacks, so it is read again when runs come
    is_read: bool = False
    is_due: bool = False  # runs that it may describe have come since it was last given

    def after(self, arrived: Collection[str]) -> IdFile:
        may_describe = bool(arrived) and (self.awaits_runs or not set(self.runs).isdisjoint(arrived))
        return self._replace(is_due=self.is_due or may_describe)


class Searches(NamedTuple):
    files: list[IdFile]
    selected: list[Selected]  # of the files that were read now
    renewed: set[str]  # the runs whose stored matches give way to those


def known_id_files(stored: StoredResult | None) -> list[IdFile]:
    return [IdFile(**it) for it in stored.manifest.get("id_files", ())] if stored else []


def read_searches(
    job: Job,
    files: Sequence[InputFile],
    runs: Mapping[str, str],
    params: IdsParams,
    known: Sequence[IdFile] = (),
    arrived: Collection[str] = (),
) -> Searches:
    """Read the files that are new or changed, or that may describe runs that have `arrived` now or without them.

    A run that a new or changed file describes, or described before, takes all its matches from today's files.
    `runs` gives each run's file. A file that is of no use is left out, the first time that it is seen.
    """
    known = [it.after(arrived) for it in known]
    with job.stage("ids"):
        today, by_path = _recognised(job, files, known), {it.path: it for it in known}
        is_due = {path: it.is_due or not it.is_read for path, it in today.items()}
        outcomes = _select(job, [it for it in files if is_due[it.path]], runs, params)
        news = [path for path, it in outcomes.items() if isinstance(it, Selected) and not today[path].is_read]
        renewed = {
            run for path in news for it in (outcomes[path], by_path.get(path)) for run in getattr(it, "runs", ())
        }
        others = [it for it in files if not is_due[it.path] and not renewed.isdisjoint(today[it.path].runs)]
        outcomes |= _select(job, others, runs, params)
    for path, outcome in outcomes.items():
        today[path] = today[path]._replace(is_due=False)
        if isinstance(outcome, Selected):
            today[path] = today[path]._replace(runs=outcome.runs, awaits_runs=outcome.has_strangers, is_read=True)
            continue
        before = by_path.get(path)
        if not before or before[:4] != today[path][:4]:
            job.leave_out(path, outcome.cause)
        runs_before = before.runs if before else ()  # they keep their matches until it can be read
        today[path] = today[path]._replace(runs=runs_before, awaits_runs=True, is_read=bool(today[path].digest))
    selected = [it for it in outcomes.values() if isinstance(it, Selected)]
    _summarise(job, selected, sorted(renewed & {run for it in known for run in it.runs}))
    digests = {it.digest for it in today.values()}
    absent = [it for it in known if it.path not in today and it.digest not in digests and renewed.isdisjoint(it.runs)]
    listed = sorted([*today.values(), *absent])
    job.recorded["id_files"] = [it._asdict() for it in listed]
    return Searches(listed, selected, renewed)


def _recognised(job: Job, files: Sequence[InputFile], known: Sequence[IdFile]) -> dict[str, IdFile]:
    """The digest is taken before the matches are read, so a file that changes in between is read again next time."""
    by_stamp, by_digest = {it[:3]: it for it in known if it.digest}, {it.digest: it for it in known if it.digest}
    found = {it.path: by_stamp.get((it.path, it.size, it.modified_ns)) for it in files}
    unknown = [it for it in files if not found[it.path]]
    sizes = [it.size for it in unknown]
    options = {"per_task": files_in_a_task(sizes), "on_driver": fits_driver(sum(sizes), "bytes digested")}
    contents = map_inputs(job.engine, job.plan.out, "Recognising searches", _content, unknown, **options)
    for file, content in zip(unknown, contents):
        if isinstance(content, InputError):
            found[file.path] = IdFile(file.path, file.size, file.modified_ns, None)
        else:
            same = by_digest.get(content.digest, IdFile("", 0, 0, content.digest))
            found[file.path] = same._replace(path=file.path, size=content.size, modified_ns=content.modified_ns)
    return {path: it for path, it in found.items() if it}


def _content(file: InputFile) -> Content | InputError:
    try:
        return read_digested(file.path)[1]
    except InputError as error:
        return error


def _select(
    job: Job, files: Sequence[InputFile], runs: Mapping[str, str], params: IdsParams
) -> dict[str, Selected | InputError]:
    return dict(zip((it.path for it in files), select_matches(job.engine, job.draft, files, runs, params)))


def _summarise(job: Job, selected: Sequence[Selected], replaced: Sequence[str]) -> None:
    job.warnings.extend(warning for it in selected for warning in it.warnings)
    if rules := sorted({it.rule for it in selected} - {""}):
        kept, offered = sum(it.kept for it in selected), sum(it.offered for it in selected)
        job.summary.append(f"{kept:,} of {offered:,} peptide matches were used ({'; '.join(rules)}).")
    if replaced:
        job.summary.append(
            f"New search results replaced the matches of {counted(len(replaced), 'run')}: {some(replaced)}."
        )
