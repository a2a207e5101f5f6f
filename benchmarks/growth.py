"""Real studies grown two runs at a time, beside a fresh build of the same runs: how many pairs of values each links."""

import shutil

from measure import DATA
from studies import parser_for

import mslib
from mslib.spark.in_process import InProcessEngine


def pairs(values, *keys):
    sizes = values.groupby(list(keys)).size()
    return int((sizes * (sizes - 1)).sum()) // 2


def compare(name, paths, preset, folder):
    engine, outs = InProcessEngine(), (folder / "fresh", folder / "grown")
    for out in outs:
        shutil.rmtree(out, ignore_errors=True)
    fresh = mslib.lcms(engine, paths, outs[0], preset=preset).to_pandas("mastermap")
    for first in range(0, len(paths), 2):
        grown = mslib.lcms(engine, paths[first : first + 2], outs[1], preset=preset, add=True).to_pandas("mastermap")
    both = pairs(fresh.merge(grown, on=["run", "rt", "intensity"]), "feature_id_x", "feature_id_y")
    fresh, grown = pairs(fresh, "feature_id"), pairs(grown, "feature_id")
    print(f"{name}: {grown / fresh:.1%} of {fresh:,} pairs; {both / grown:.1%} of its own are among them", flush=True)


if __name__ == "__main__":
    folder, faahko = parser_for(__doc__).parse_args().folder, sorted((DATA / "lcms/faahko").iterdir())
    compare("faahKO", faahko, "small-molecule", folder)
    compare("faahKO, last to first", faahko[::-1], "small-molecule", folder)
    compare(
        "faahKO, a knock-out with its wild type", sorted(faahko, key=lambda it: it.name[2:]), "small-molecule", folder
    )
    compare("faahKO without the preset", faahko, None, folder)
    compare("xevo_drift", sorted((DATA / "small_molecules/xevo_drift/runs").iterdir()), "small-molecule", folder)
    for name in ("iprg2016", "hye124"):
        compare(name, sorted((DATA / "lists" / name / "runs").iterdir()), None, folder)
