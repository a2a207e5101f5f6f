#!/usr/bin/env bash
# The image's steps: install mslib for the python on the PATH, and do all that a first job would otherwise wait for.
# Arguments name the jobs whose kernels to compile besides those of a plain lcms; the default is all.
set -euo pipefail
source=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

python -m pip install --quiet --constraint "$source/requirements.lock" "$source[local]"
python "$source/docker/precompile.py" "$@"
python -m mslib demo  # shows that the whole works, and begins the JVM's class archive
python -c 'from mslib.spark.embedded.class_archive import wait_for_writer; wait_for_writer()'
