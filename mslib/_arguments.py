"""The command line's grammar. A command's arguments carry the names that its Python function takes."""

from __future__ import annotations

import argparse
from typing import Any

from mslib._version import __version__
from mslib.io.export.formats import MALDI_FORMATS, MAP_FORMATS, MS2_FORMATS

_FORMATS = f"{', '.join(MAP_FORMATS + MS2_FORMATS)}; for MALDI also {', '.join(MALDI_FORMATS)}"
_EXIT_STATUS = (
    "exit status: 0 done, 1 failed, 2 wrong usage, 3 done but some inputs were left out or --strict met a warning"
)
_PATHS = "files, folders, globs or URIs"


class ListSettings(argparse.Action):
    """Like --help, this needs no other argument."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        from mslib.params.listing import format_settings

        print(format_settings(self.const))
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mslib",
        description="Raw mass spectra in, aligned and normalised intensity matrices out, on Apache Spark.",
        epilog=f"First steps: mslib demo, then mslib lcms --help. The {_EXIT_STATUS}.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mslib {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    _add_jobs(commands)
    _add_analyses(commands)
    _add_tools(commands)
    return parser


def _add_jobs(commands: Any) -> None:
    lcms = _command(
        commands, "lcms", "LC-MS runs or feature lists to a MasterMap: features matched across runs, normalised"
    )
    _inputs(lcms, "mzML(b), mzXML or netCDF runs, or feature lists", "*")
    lcms.add_argument("--ids", nargs="+", action="extend", metavar="PATH", help=f"peptide identifications: {_PATHS}")
    lcms.add_argument("--compounds", metavar="FILE", help="names with m/z or formula, to be extracted in every run")
    _screen_flag(lcms)
    lcms.add_argument(
        "--fill", action="store_true", help="gap filling: integrate the raw data where a run lacks a feature"
    )
    _update_flags(lcms)
    lcms.add_argument(
        "--backfill", action="store_true", help="also search that result's earlier runs for the features of later ones"
    )
    _job_options(lcms, "lcms")

    pda = _command(
        commands, "pda", "Peak Detection and Alignment: LC-MS runs or peak lists to aligned peaks, without deisotoping"
    )
    _inputs(pda, "mzML(b), mzXML or netCDF runs, or peak lists")
    _screen_flag(pda)
    _job_options(pda, "pda")

    screen = _command(commands, "screen", "LC-MS runs to chromatogram quality, spikes and compound signals")
    _inputs(screen, "mzML(b), mzXML or netCDF runs")
    _job_options(screen, "screen")

    maldi = _command(commands, "maldi", "MALDI or SELDI spectra to a peak matrix")
    _inputs(maldi, "spectra, also in zip or tar archives or at http(s) addresses", "*")
    maldi.add_argument("--reference", metavar="RESULT", help="measure against this result's parameters and peaks")
    maldi.add_argument(
        "--calibrants", metavar="FILE", help="known m/z values or compounds, to calibrate the spectra to"
    )
    _update_flags(maldi)
    maldi.add_argument("--compounds", metavar="FILE", help="names with m/z or formula, to be reported for each sample")
    _job_options(maldi, "maldi")

    merge = _command(commands, "merge", "one MasterMap (consensus map) from several")
    merge.add_argument("results", nargs="+", metavar="RESULT", help="results of lcms, pda or merge")
    _job_options(merge, "merge")


def _add_analyses(commands: Any) -> None:
    profile = _command(
        commands, "profile", "profile clusters, protein intensities, and proteins that match a target profile"
    )
    profile.add_argument("result", metavar="RESULT", help="a result of lcms, pda or merge")
    profile.add_argument("--targets", metavar="FILE", help="a table with a sample column and a column for each target")
    _job_options(profile, "profile", in_place=True)

    classify = _command(commands, "classify", "ranking, clustering and a cross-validated classifier")
    classify.add_argument("result", metavar="RESULT", help="a result; with --model, new MALDI spectra will also do")
    classify.add_argument("--by", metavar="COLUMN", help="the sample sheet's column with the classes; none, to cluster")
    classify.add_argument("--model", metavar="RESULT", help="predict with the classifier saved in this result")
    _job_options(classify, "classify", in_place=True)


def _add_tools(commands: Any) -> None:
    export = _command(commands, "export", "hand a result over to other tools")
    export.add_argument("result", metavar="RESULT", help="the result to export")
    export.add_argument("--format", required=True, metavar="FORMAT", help=_FORMATS)
    export.add_argument("--out", required=True, metavar="FILE", help="the file to write")
    export.add_argument("--overwrite", action="store_true", help="replace that file if it exists")

    inspect = _command(commands, "inspect", "what a file holds; starts no Spark")
    _inputs(inspect, "runs, spectra, feature lists or identifications")
    inspect.add_argument("--json", action="store_true", help="print one line of JSON for each file")

    demo = _command(commands, "demo", "simulate a small study and run lcms on it")
    demo.add_argument("--out", default="demo", metavar="DIR", help="the folder for study and result (default: demo)")
    _master_option(demo)


def _command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    description = f"{purpose[0].upper()}{purpose[1:]}."
    return commands.add_parser(name, help=purpose, description=description, epilog=_EXIT_STATUS, allow_abbrev=False)


def _inputs(parser: argparse.ArgumentParser, kinds: str, how_many: str = "+") -> None:
    parser.add_argument("inputs", nargs=how_many, metavar="INPUT", help=f"{kinds}: {_PATHS}")


def _update_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--add", action="store_true", help="bring the result in --out up to date with the inputs, keeping its ids"
    )
    parser.add_argument(
        "--remove", nargs="+", action="extend", metavar="RUN", help="take runs out of that result; needs no inputs"
    )


def _screen_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--screen", action="store_true", help="first take out spikes and background chromatograms")


def _master_option(parser: Any) -> None:
    parser.add_argument("--master", metavar="URL", help="local[4], spark://HOST:7077, sc://HOST (default: all cores)")


def _job_options(parser: argparse.ArgumentParser, job: str, in_place: bool = False) -> None:
    out = "the result's folder or URI" + (" (default: add the tables to RESULT)" if in_place else "")
    group = parser.add_argument_group("options of every job")
    group.add_argument("--out", required=not in_place, metavar="DIR", help=out)
    group.add_argument("--overwrite", action="store_true", help="replace a result that differs; reuse what applies")
    group.add_argument("--strict", action="store_true", help="end with status 3 if there is a warning")
    group.add_argument("--samples", metavar="SHEET", help="the study's design: a table of runs, SDRF, a sequence, ...")
    group.add_argument("--subset", action="store_true", help="take only the runs that the sheet and the inputs share")
    group.add_argument("--tables", metavar="CATALOG.SCHEMA", help="also save the tables to Spark's catalog")
    group.add_argument("--preset", metavar="NAME", help="a named set of parameters")
    group.add_argument("--config", metavar="FILE", help="parameters in a TOML file; they override the preset")
    group.add_argument(
        "--set",
        dest="settings",
        action="append",
        type=_key_and_value,
        metavar="KEY=VALUE",
        help="one parameter; overrides the file; may be repeated",
    )
    group.add_argument("--parameters", action=ListSettings, const=job, nargs=0, default=argparse.SUPPRESS,
                       help="list the parameters and presets")  # fmt: skip
    _master_option(group)


def _key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE")
    return key.strip(), value
