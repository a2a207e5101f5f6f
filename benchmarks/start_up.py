"""What each measure for a quick start saves `mslib lcms` on the BSA runs: the job with it and without, by turns."""

import shutil
import statistics
import sys
import tempfile

from measure import DATA, measure

WITHOUT = {
    "nothing": "",
    "our own daemon and sockets": "from mslib import _versions\n_versions.NEWEST_TESTED['pyspark'] = (0, 0)",
    "starting that daemon ahead": "from mslib.spark.embedded.launch import Launched\n"
    "Launched._start_daemon_ahead = lambda *_: None",
    "imports while Spark starts or works": "from mslib.spark.engine import Engine\n"
    "Engine._begin_chores = lambda _: None",
}


def main(repeats=5):
    seconds = {name: [] for name in WITHOUT}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(repeats):
            for name, change in WITHOUT.items():
                shutil.rmtree(out := f"{folder}/result", ignore_errors=True)
                script = f"{change}\nfrom mslib.cli import run\nrun()"
                usage = measure(sys.executable, "-c", script, "lcms", DATA / "lcms/bsa", "--out", out)
                seconds[name].append(usage.seconds)
    for name, times in seconds.items():
        print(f"without {name}: {statistics.median(times):.1f} s")


if __name__ == "__main__":
    main()
