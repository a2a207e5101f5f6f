"""Linking feature lists: 100 runs beside OpenMS's tuned linker, ten times as many, and adding six runs to each."""

import re

import pandas as pd
from measure import MSLIB, measure, print_costs
from studies import TUNED, make_study, parser_for, run_mslib, run_openms, score, some_runs

FULL_SIZE = "--peptides 150000 --seconds 3600"  # 180,000 features in a run


def link(folder, runs, name="lists", options=""):
    study, out = make_study(folder / f"{name}-{runs}", f"--feature-lists --runs {runs} {options}"), folder / "result"
    usage = run_mslib(study / "runs", out)
    print_costs(f"{runs} runs", usage, out)
    print(" ", score(study, out / "mastermap"), flush=True)
    return study, usage


def files_of(out):
    return {(path, path.stat().st_mtime_ns): path.stat().st_size for path in out.rglob("*") if path.is_file()}


def add(study, runs, out):
    build = run_mslib(some_runs(study, runs - 6), out, "--set", "matrix.write=false")
    before, files = pd.read_parquet(out / "mastermap", columns=["feature_id", "run", "rt", "intensity"]), files_of(out)
    six = sorted((study / "runs").iterdir())[-6:]
    usage = measure(*MSLIB, "lcms", *six, "--out", out, "--add")
    kept = len(before.merge(pd.read_parquet(out / "mastermap", columns=list(before))))
    changed = sum(size for file, size in files_of(out).items() if file not in files)
    print(
        f"adding 6 to {runs - 6}: {usage.seconds:.1f} s, {usage.seconds / build.seconds:.1%} of {build.seconds:.0f} s"
    )
    print(f"  files written: {changed / 1e6:.0f} MB, {changed / sum(files.values()):.1%}")
    print(f"  {len(before) - kept} values changed their id;", score(study, out / "mastermap"), flush=True)


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--times", type=int, default=10, help="the larger cohort's size; 0 skips it")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--full-size", type=int, nargs="+", metavar="RUNS", help="link so many full-size runs instead")
    args = parser.parse_args()
    if args.full_size:
        for runs in args.full_size:
            link(args.folder, runs, "full-size", FULL_SIZE)
        return
    study, ours = link(args.folder, args.runs)
    if not args.no_peer:
        peer = run_openms(study / "runs", args.folder / "peer.parquet", TUNED)
        linker = float(re.search(r"link ([\d.]+) s", peer.output)[1])
        print(f"OpenMS: {peer.seconds:.0f} s, linker {linker:.0f} s: {linker / ours.seconds:.1f}x mslib's whole time")
        print(" ", score(study, args.folder / "peer.parquet"), flush=True)
    add(study, args.runs, args.folder / "result")
    if args.times:
        study, larger = link(args.folder, args.runs * args.times)
        print(f"{args.times} times the runs took {larger.seconds / ours.seconds:.1f} times as long")
        add(study, args.runs * args.times, args.folder / "result")


if __name__ == "__main__":
    main()
