"""mslib lcms beside OpenMS on raw runs, as whole processes; and the BSA runs, with and without compiled kernels."""

import tempfile
import time

import bsa
import deflate
import pandas as pd
import pybase64
from measure import DATA, MSLIB, measure, median_of_three, where_it_went
from studies import make_study, parser_for, run_mslib, run_openms, score, some_runs


def bare_decoding(path):
    """The seconds of one core to find, decode and inflate an mzML file's arrays, knowing nothing else of them."""
    start, text, at = time.process_time(), path.read_bytes(), 0
    while (at := text.find(b"<binary>", at)) >= 0:
        stored = pybase64.b64decode(memoryview(text)[at + 8 : (at := text.find(b"<", at + 8))], validate=True)
        deflate.zlib_decompress(stored, 1 << 16)
    return time.process_time() - start


def real_runs(out):
    runs = DATA / "lcms/bsa"
    for _ in range(2):  # the first time fills the caches
        usage = run_mslib(runs, out)
    print(f"BSA: {usage.seconds:.1f} s", where_it_went(usage, out), sep="\n")
    print(bsa.score(pd.read_parquet(out / "mastermap"), DATA / "lcms/bsa_ids"))
    with tempfile.TemporaryDirectory() as empty:
        cold = measure("env", f"NUMBA_CACHE_DIR={empty}/kernels", *MSLIB, "lcms", runs, "--out", f"{empty}/result")
    print(f"with a cold numba cache: {cold.seconds:.1f} s", flush=True)


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=int, nargs="*", default=[18, 90], help="beyond 18, the study's runs repeat")
    args = parser.parse_args()
    study, out = make_study(args.folder / "study"), args.folder / "result"

    real_runs(out)
    seconds, decodings = [], []
    for count in args.runs:
        decodings += map(bare_decoding, (study / "runs").iterdir())
        ours = median_of_three(*MSLIB, "lcms", some_runs(study, count), out=out)
        peer = run_openms(some_runs(study, count), args.folder / "peer.parquet")
        seconds.append((count, ours.seconds, sum(ours.cpu.values()), peer.seconds))
        print(
            f"{count} runs: mslib {ours.seconds:.1f} s, OpenMS {peer.seconds:.1f} s: {peer.seconds / ours.seconds:.1f}x"
        )
        print(where_it_went(ours, out))
        print(f"  OpenMS: {peer.output.splitlines()[-1]}")
        print(f"  GB: driver {ours.driver_gb:.2f}, task {ours.worker_gb:.2f}, all {ours.total_gb:.2f}", flush=True)
        if count == 18:
            print("  mslib ", score(study, out / "mastermap"))
            print("  OpenMS", score(study, args.folder / "peer.parquet"), flush=True)
    if len(seconds) > 1:
        runs, ours, cpu, peer = (last - first for first, last in zip(seconds[0], seconds[-1]))
        print(f"each further run: mslib {ours / runs:.2f} s, OpenMS {peer / runs:.2f} s: {ours / peer:.2f} of it")
        bare = sum(decodings) / len(decodings)
        wall, busy = ours / runs / bare, cpu / runs / bare
        print(f"  {wall:.1f} times its bare decoding, {bare:.3f} s; the CPU time of all processes is {busy:.1f} times")


if __name__ == "__main__":
    main()
