"""The frame of every job: lock, skip if unchanged, run the stages, write the report, commit."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Any

from mslib._version import __version__
from mslib._warnings import pending_summary, pending_warnings
from mslib.errors import MslibError, UsageError
from mslib.io.files import fs
from mslib.io.files.digest import stamp_of
from mslib.params.resolve import as_settings
from mslib.pipelines.cache import Cache, fingerprint
from mslib.pipelines.dataframes import staging
from mslib.pipelines.plan import Plan, check_folder
from mslib.results.lock import exclusive
from mslib.results.result import Result
from mslib.results.shelf import FolderShelf
from mslib.results.store import FORMAT_VERSION, MANIFEST, Draft, StoredResult, plain, unlisted_parts
from mslib.spark.engine import Engine, as_engine
from mslib.spark.session import is_embedded
from mslib.steps.findings import Findings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger("mslib")
REPORT = "report.html"


class NothingChanged(Exception):
    """Ends the stages of an update that finds the result up to date."""


class Job(Findings):
    """What the stages of a job work with, on the driver."""

    def __init__(self, plan: Plan, engine: Engine) -> None:
        super().__init__()
        self.plan = plan
        self.engine = engine
        self.draft = Draft(plan.out)
        self.cache = Cache(plan.out, engine)
        self.warnings += pending_warnings()
        self.left_out: list[dict[str, str]] = []
        self.seconds: dict[str, float] = {}
        self.recorded: dict[str, Any] = {}  # further entries of the manifest, or better ones
        self.changes_values = True  # an update that changes none keeps the tables of the analyses

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] = round(self.seconds.get(name, 0) + time.perf_counter() - start, 2)

    def expect_work(self, inputs: int) -> None:
        """Start Spark now, unless the cache may hold every one of so many inputs."""
        if self.cache.entries() < inputs:
            self.start_spark()

    def start_spark(self) -> None:
        """The module of this job's stages is imported meanwhile."""
        with self.stage("start"):
            self.engine.start(stages_module(self.plan.job))

    def settle(self, params: Any) -> None:
        """These parameters, which follow from the data, take the place of the plan's."""
        self.plan = replace(self.plan, params=params)

    def leave_out(self, path: str, cause: str) -> None:
        """Record an input that the result lacks; the command then ends with status 3."""
        self.left_out.append({"path": path, "cause": cause})

    def require_some(self, usable: int) -> None:
        """Fail, with the causes, if every input was left out."""
        if not usable:
            causes = [f"{entry['path']}: {entry['cause']}" for entry in self.left_out]
            more = [f"and {len(causes) - 10} more"] if len(causes) > 10 else []
            raise MslibError("\n  ".join(["none of the inputs could be used:", *causes[:10], *more]))


def stages_module(job: str) -> str:
    return f"mslib.pipelines.{job}.stages"


def run_job(spark: SparkSession | Engine | None, plan: Plan, stages: Callable[[Job], None]) -> Result:
    engine = as_engine(spark)
    try:
        check_folder(plan)
        files = fs.each(stamp_of, sorted(set(plan.inputs)))
        request = _request(plan, files)
        if not _is_done(plan, request):
            with exclusive(plan.out):
                Draft(plan.out).settle()
                if not _is_done(plan, request):  # another job may have finished meanwhile
                    _run(Job(plan, engine), files, stages)
        else:
            log.info("Nothing has changed since %s was written.", plan.out)
            _finish_interrupted_commit(plan.out)
    except NothingChanged:
        log.info("Nothing has changed since %s was written.", plan.out)
        return Result(engine, StoredResult.open(plan.out), is_news=False)
    except OSError as error:
        where = error.filename or plan.out
        raise MslibError(f"{where}: {error.strerror or error}. Run the job again to go on from here.") from None
    return Result(engine, StoredResult.open(plan.out))


def _request(plan: Plan, files: list[fs.Entry]) -> dict[str, Any]:
    source = plan.source.manifest["fingerprint"] if plan.source else None
    options = dict(sorted(plain(dict(plan.options)).items()))
    return {
        "job": plan.job,
        "mslib_version": __version__,
        "fingerprint": fingerprint(plan.job, plan.params, options, files, source),
        "parameters": as_settings(plan.params),
        "options": options,
        "inputs": [{"path": file.path, "size": file.size} for file in files],
    }


def _is_done(plan: Plan, request: dict[str, Any]) -> bool:
    """Whether `out` holds this very result. A different one there is an error unless it may be replaced."""
    stored = StoredResult.find(plan.out)
    if stored is None or plan.extends:
        return False
    record = stored.manifest["analyses"].get(plan.job) if plan.is_in_place else stored.manifest
    if record is None:
        return False
    if record["fingerprint"] == request["fingerprint"]:
        return not record["left_out"] and not stored.damaged_files()
    if plan.overwrite:
        return False
    changed = [key for key in ("job", "mslib_version") if record[key] != request[key]]
    # A result may state more than its job takes: that of `merge` says how its runs were detected.
    changed += [key for key in ("parameters", "options") if record[key] | request[key] != record[key]]
    what = f"the tables of an earlier {plan.job}" if plan.is_in_place else "a result"
    is_fewer = {it["path"] for it in request["inputs"]} < {it["path"] for it in record["inputs"]}
    is_growth = "parameters" not in changed and not is_fewer
    if record["job"] in plan.could_extend and (is_growth or "updates" in stored.tables):
        raise UsageError(
            f"{plan.out} already holds a result. Use --add to bring it up to date with these inputs and keep its runs "
            "and feature ids, or choose another --out."
        )
    raise UsageError(
        f"{plan.out} already holds {what} that differs in its {(changed or ['inputs'])[0].replace('_', ' ')}. "
        "Choose another --out, or replace it with --overwrite (work that still applies is reused)."
    )


def _finish_interrupted_commit(root: str) -> None:
    if Draft(root).is_committing():
        with exclusive(root):
            Draft(root).settle()


def _run(job: Job, inputs: list[fs.Entry], stages: Callable[[Job], None]) -> None:
    plan, old = job.plan, StoredResult.find(job.plan.out)
    strays = [] if old else unlisted_parts(plan.out)
    if strays and plan.extends and not plan.overwrite:
        raise UsageError(
            f"{plan.out} has tables but has lost its {MANIFEST}. Restore the result from a backup, or start it again "
            "from the inputs, with new feature ids, with --overwrite."
        )
    job.engine.meanwhile(partial(_compile_ahead, plan))
    job.engine.meanwhile(_load_report)
    job.engine.shelf = FolderShelf(job.draft.scratch("shelf"))
    try:
        stages(job)
        request = _request(job.plan, inputs)  # with the parameters that the stages have settled
        job.summary += pending_summary()
        job.warnings += [it for it in pending_warnings() if it not in job.warnings]  # an update reads its sheet late
        if old:
            _keep_what_still_holds(job, old)
        with job.stage("report"):
            from mslib.report.page import render

            page = render(job.draft.view(_manifest(job, request, old)), job.warnings)
            fs.write_bytes(job.draft.path(REPORT), page.encode())
        manifest, before = job.draft.view(_manifest(job, request, old)).manifest, old.manifest if old else {}
        files = set(manifest["files"])
        sizes = {name: size for name, size in before.get("sizes", {}).items() if name in files}
        job.draft.commit(manifest | {"sizes": sizes}, sorted(set(before.get("files", strays)) - files))
    except Exception:
        with suppress(OSError):  # the first error is the one to report
            job.draft.settle()  # gives the space back; the cache stays for the rerun
        raise
    finally:
        job.engine.shelf = None
    pending_warnings().clear()
    if not plan.is_in_place and not plan.extends:
        with suppress(OSError):  # the result stands; a dead job's tasks may be at work in the cache
            job.cache.prune()
            staging.prune(plan.out, plan.inputs)


def _compile_ahead(plan: Plan) -> None:
    if plan.job == "lcms" and is_embedded():  # other workers may not share this machine's cache
        from mslib.pipelines.first_job import compile_ahead

        compile_ahead(plan)


def _load_report() -> None:
    """With numba's own set-up, which the driver's first kernel would otherwise wait for."""
    from mslib import _jit
    from mslib.report import page

    _jit.warm_up()
    page.warm_up()


def _keep_what_still_holds(job: Job, old: StoredResult) -> None:
    """An analysis keeps the result that it joins, and an update that changes no value keeps the analyses."""
    analyses = old.manifest["analyses"]
    if job.plan.is_in_place:
        job.draft.keep(set(old.manifest["files"]) - set(analyses.get(job.plan.job, {}).get("files", ())))
    elif not job.changes_values:
        job.draft.keep(old.files_of_analyses())
        job.recorded |= {"analyses": analyses, "fingerprint": old.manifest["fingerprint"]}
    elif analyses:
        job.warnings.append(f"The tables of {' and '.join(analyses)} are outdated and were removed.")


def _manifest(job: Job, request: dict[str, Any], old: StoredResult | None) -> dict[str, Any]:
    record = request | {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "estimated": job.estimated,
        "summary": job.implausible + job.summary,
        "warnings": job.implausible + job.warnings,
        "implausible": job.implausible,
        "left_out": job.left_out,
        "stage_seconds": job.seconds,
        "spark_jobs": job.engine.spark_jobs,
        "spark_bytes": job.engine.spark_bytes,
    }
    if old and job.plan.extends:
        record["inputs"] = list({it["path"]: it for it in old.manifest["inputs"] + request["inputs"]}.values())
        record["fingerprint"] = fingerprint(old.manifest["fingerprint"], request["fingerprint"])
    if old is None or not job.plan.is_in_place:
        return plain({"format_version": FORMAT_VERSION, **record, "analyses": {}} | job.recorded)
    own = [name for name in job.draft.files() if name != REPORT]
    return plain(old.manifest | {"analyses": old.manifest["analyses"] | {job.plan.job: record | {"files": own}}})
