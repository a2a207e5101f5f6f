"""Install a wheel built here, and this checkout's git URL, each in a new environment, and run lcms on the BSA runs.

The git URL gives the last commit. The wheel's environment has no Java but the bundled one. It prints the time of a
first job, which compiles the kernels, of the class archive that is then made in the background, and of a second job.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from measure import CHECKOUT, DATA, measure

AWAIT_ARCHIVE = "from mslib.spark.embedded.class_archive import wait_for_writer; wait_for_writer()"


def build_wheel(folder):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--outdir", folder, CHECKOUT], check=True, capture_output=True
    )
    return f"{next(folder.glob('*.whl'))}[local]"


def path_without_java(folder):
    """A folder of links to every program on the PATH but java."""
    folder.mkdir()
    for name in {program.name for entry in os.get_exec_path() for program in Path(entry).glob("*")} - {"java"}:
        if program := shutil.which(name):
            (folder / name).symlink_to(program)
    return folder


def check(route, folder):
    venv.create(folder / "env", with_pip=True)
    url = CHECKOUT.as_uri().replace("file://", "git+file://localhost")  # an older pip refuses a URL without a host
    requirement = build_wheel(folder) if route == "wheel" else f"mslib-spark[local] @ {url}"
    subprocess.run([folder / "env/bin/pip", "install", "--quiet", requirement], check=True)
    variables = [f"XDG_CACHE_HOME={folder}/cache", "PYTHONPATH="]
    if route == "wheel":
        variables += ["JAVA_HOME=", f"PATH={path_without_java(folder / 'bin')}"]
    os.chdir(folder)
    for job in ("first", "second"):
        usage = measure("env", *variables, folder / "env/bin/mslib", "lcms", DATA / "lcms/bsa", "--out", job)
        print(f"{route}, {job} job: {usage.seconds:.1f} s", flush=True)
        if job == "first":
            archiving = measure("env", *variables, folder / "env/bin/python", "-c", AWAIT_ARCHIVE)
            print(f"{route}, class archive: {archiving.seconds:.1f} s later", flush=True)
    print(usage.output)
    os.chdir(CHECKOUT)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["wheel", "git"])
    only = parser.parse_args().only
    for route in [only] if only else ["wheel", "git"]:
        with tempfile.TemporaryDirectory() as folder:
            check(route, Path(folder))
