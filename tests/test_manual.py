"""The manual's examples are run, page by page and in order, and the names and links in its prose are checked.

Jobs run in this process and draw no report. The pages that show a Spark DataFrame get it from the shared session.
Commands for a cluster, a container or a bucket are only parsed, and the sketch in architecture.md only compiled.
"""

import re
import shlex
from pathlib import Path

import pytest

from mslib import cli
from mslib._arguments import build_parser
from mslib.params.listing import JOBS, params_of
from mslib.params.resolve import describe, preset_names, resolve
from mslib.spark.in_process import InProcessEngine
from tests import manual_inputs

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
INPUTS = {
    "README.md": manual_inputs.raw_runs,
    "bayes.md": manual_inputs.reflector_spectra,
    "classify.md": manual_inputs.patients,
    "compounds.md": manual_inputs.metabolites,
    "dataframes.md": manual_inputs.raw_runs,
    "detection.md": manual_inputs.raw_runs,
    "export.md": manual_inputs.lcms_result,
    "growing.md": manual_inputs.growing_cohort,
    "identifications.md": manual_inputs.searched_runs,
    "inputs.md": manual_inputs.one_run,
    "lcms.md": manual_inputs.raw_runs,
    "maldi.md": manual_inputs.image,
    "imaging.md": manual_inputs.image,
    "metabolomics.md": manual_inputs.metabolites,
    "pda.md": manual_inputs.narrow_runs,
    "peak-lists.md": manual_inputs.peak_lists,
    "profile.md": manual_inputs.searched_runs,
    "proteins.md": manual_inputs.searched_runs,
    "replicates.md": manual_inputs.replicate_lists,
    "report.md": manual_inputs.demo_result,
    "screen.md": manual_inputs.named_run,
}
ONLY_PARSED = {"normalisation.md", "markers.md", "architecture.md", "benchmarks.md", "cluster.md", "sizing.md"}
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"^(?:\$ |docker run .* )?mslib (.*)|^spark-submit .* jobs/(\w+)\.py(.*)", re.MULTILINE)


def text_of(page):
    return PAGES[page].read_text("utf-8")


def examples(page):
    """In the page's order: each Python block as text, and each command as the list of mslib's arguments."""
    for language, block in _BLOCK.findall(text_of(page)):
        if language == "python":
            yield block
        else:
            for parts in _COMMAND.findall(block.replace("\\\n", " ")):
                yield shlex.split(" ".join(parts), comments=True)


def shows_a_dataframe(page):
    return any(".show()" in example for example in examples(page) if isinstance(example, str))


@pytest.fixture
def run_page(monkeypatch, tmp_path, capsys):
    def run(page, engine):
        for module in ("results.result", "pipelines.runner"):
            monkeypatch.setattr(f"mslib.{module}.as_engine", lambda _: engine)
        monkeypatch.setattr("mslib.report.page.render", lambda *_, **__: "")
        monkeypatch.chdir(tmp_path)
        INPUTS[page](engine)
        # What a reader brings: a session, and a spectrum as two arrays.
        names = dict(zip(("mz", "intensity"), manual_inputs.linear_spectrum(0)))
        names["spark"] = engine.spark if page == "dataframes.md" else engine
        for example in examples(page):
            if isinstance(example, str):
                exec(compile(example, page, "exec"), names)
            else:
                assert cli.main(example) == 0, f"mslib {shlex.join(example)}\n{capsys.readouterr().err}"

    return run


@pytest.mark.parametrize("page", [page for page in INPUTS if not shows_a_dataframe(page)])
def test_examples_run(run_page, no_jvm, page):
    if page == "export.md":
        pytest.importorskip("anndata")
    run_page(page, no_jvm)


@pytest.mark.parametrize("page", [page for page in INPUTS if shows_a_dataframe(page)])
def test_examples_with_dataframes_run(run_page, spark, page):
    run_page(page, InProcessEngine(spark))


def test_no_page_with_examples_is_forgotten():
    assert {page for page in PAGES if list(examples(page))} - ONLY_PARSED == set(INPUTS)


@pytest.mark.parametrize("page", sorted(ONLY_PARSED & set(PAGES)))
def test_the_other_examples_parse(page):
    for example in examples(page):
        if isinstance(example, str):
            compile(example, page, "exec")
        elif (options := build_parser().parse_args(example)).command in JOBS:
            resolve(params_of(options.command), options.preset, None, dict(options.settings or ()))


def in_code_font(pattern):
    """Each (page, match) within the backticks of the prose."""
    spans = ((page, span) for page in PAGES for span in re.findall(r"`([^`]+)`", _BLOCK.sub("", text_of(page))))
    return [(page, found) for page, span in spans for found in re.findall(pattern, span)]


def test_parameters_in_the_prose_exist():
    keys = {key for job in JOBS for key, _ in describe(params_of(job)())}
    groups = "|".join({key.partition(".")[0] for key in keys if "." in key})
    named = in_code_font(r"--set ([a-z_.]+)=") + in_code_font(rf"^((?:{groups})\.[a-z_]+)(?:=\S+)?$")
    assert len(named) > 50
    assert [(page, key) for page, key in named if key not in {*keys, "key"} and not _is_file_or_column(key)] == []


def _is_file_or_column(name):
    stem, _, rest = name.partition(".")
    schema = ROOT / "schemas" / f"{stem}.toml"
    return rest in ("md", "py", "tsv") or (schema.exists() and re.search(rf"\b{rest}\b", schema.read_text("utf-8")))


def test_commands_flags_and_presets_in_the_prose_exist():
    (commands,) = (action.choices for action in build_parser()._actions if action.dest == "command")
    for page, (command, rest) in in_code_font(r"^mslib ([a-z]+)(.*)"):
        assert command in commands, page
        assert set(re.findall(r"--[a-z-]+", rest)) <= set(commands[command]._option_string_actions), (page, command)
    assert {name for _, name in in_code_font(r"--preset ([a-z][\w-]+)")} <= set(preset_names())


def test_files_and_make_targets_that_are_named_exist():
    folders = r"(?<![\w/.-])(?:benchmarks|conf|docker|docs|jobs|mslib|schemas|tests)/[\w/-]+\.\w+"
    named = [(page, path) for page in PAGES if page != "architecture.md" for path in re.findall(folders, text_of(page))]
    assert [(page, path) for page, path in named if not (ROOT / path).exists()] == []
    targets = set(re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE))
    for page in PAGES:
        assert set(re.findall(r"(?:^|`)make ([\w-]+)(?=$|`|  )", text_of(page), re.MULTILINE)) <= targets, page


def test_relative_links_resolve():
    broken = []
    for page, path in PAGES.items():
        for file, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", _BLOCK.sub("", text_of(page))):
            target = path.parent / file if file else path
            if not target.exists() or (anchor and anchor not in _anchors(target)):
                broken.append((page, file, anchor))
    assert broken == []


def _anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
