"""mslib lcms beside OpenMS on raw runs, as whole processes; the BSA runs; a task's memory on a very large run."""

import bsa
import pandas as pd
from measure import SHARED
from yardstick import make_study, manifest, parser_for, run_mslib, run_openms, score, some_runs


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=int, nargs="*", default=[18, 90], help="beyond 18, the study's runs repeat")
    parser.add_argument("--large", type=int, default=10, help="times the points in the run that tests memory; 0 skips")
    args = parser.parse_args()
    study, out = make_study(args.folder / "study"), args.folder / "result"

    for _ in range(2):  # the first time fills the caches
        usage = run_mslib(SHARED / "data/lcms/bsa", out)
    print(f"BSA: {usage.seconds:.1f} s {manifest(out)['stage_seconds']}")
    print(bsa.score(pd.read_parquet(out / "mastermap"), SHARED / "data/lcms/bsa_ids"), flush=True)

    seconds = []
    for count in args.runs:
        ours = run_mslib(some_runs(study, count), out)
        peer = run_openms(some_runs(study, count), args.folder / "peer.parquet")
        seconds.append((count, ours.seconds, peer.seconds))
        print(
            f"{count} runs: mslib {ours.seconds:.1f} s, OpenMS {peer.seconds:.1f} s: {peer.seconds / ours.seconds:.1f}x"
        )
        print(f"  {manifest(out)['stage_seconds']}, {manifest(out)['spark_jobs']} Spark jobs")
        print(f"  OpenMS: {peer.output.splitlines()[-1]}")
        print(f"  GB: driver {ours.driver_gb:.2f}, task {ours.worker_gb:.2f}, all {ours.total_gb:.2f}", flush=True)
        if count == 18:
            print("  mslib ", score(study, out / "mastermap"))
            print("  OpenMS", score(study, args.folder / "peer.parquet"), flush=True)
    if len(seconds) > 1:
        runs, ours, peer = (last - first for first, last in zip(seconds[0], seconds[-1]))
        print(f"each further run: mslib {ours / runs:.2f} s, OpenMS {peer / runs:.2f} s: {ours / peer:.2f} of it")

    if args.large:
        options = f"--runs 1 --peptides {14000 * args.large} --seconds {1800 * args.large}"
        usage = run_mslib(make_study(args.folder / f"large-{args.large}", options) / "runs", out)
        print(f"a run with {args.large} times the points: task {usage.worker_gb:.2f} GB")


if __name__ == "__main__":
    main()
