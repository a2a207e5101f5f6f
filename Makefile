# Each target sets up what it needs in .venv. The machine needs only make and Python 3.11 or newer.
PYTHON ?= python3
OLDEST_PYTHON ?= $(if $(shell python3.11 -V 2>/dev/null),python3.11,$(PYTHON))
INSTALL = -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-deployment lint test-oldest dist lock

demo: .venv/has-local
	.venv/bin/mslib demo

# In two processes, one of which has the Spark session. For a part of the suite: make test ARGS="tests/io -x -n 0"
test: .venv/has-dev
	.venv/bin/python -m pytest -m "not deployment" --numprocesses 2 --dist loadgroup $(ARGS)

test-deployment: .venv/has-dev
	.venv/bin/python -m pytest -m deployment tests/platform $(ARGS)

lint: .venv/has-dev
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy

test-oldest: .venv-oldest/has-dev
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-oldest/kernels" .venv-oldest/bin/python -m pytest $(ARGS)

# The wheel, and a copy of it named .zip, because Spark's executors ignore a .whl given to --py-files.
dist: .venv/has-dev
	rm -rf dist
	.venv/bin/python -m build --wheel --no-isolation
	cp dist/*.whl dist/mslib.zip

# Needs uv. It keeps the locked versions where it can; ARGS=--upgrade takes the newest.
lock:
	uv pip compile pyproject.toml --quiet --all-extras --universal --python-version 3.11 --no-annotate \
		--custom-compile-command "make lock" --output-file requirements.lock $(ARGS)

.venv/bin/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("mslib needs Python 3.11 or newer: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/has-local: pyproject.toml requirements.lock | .venv/bin/pip
	@echo "Installing mslib, Spark and a JDK into .venv; the first time takes a few minutes."
	.venv/bin/python $(INSTALL) --constraint requirements.lock --editable ".[local]"
	@.venv/bin/python -m compileall -q mslib
	@touch $@

.venv/has-dev: pyproject.toml requirements.lock | .venv/bin/pip
	@echo "Installing mslib, Spark, a JDK and the test tools into .venv; the first time takes a few minutes."
	.venv/bin/python $(INSTALL) --constraint requirements.lock --editable ".[local,dev]"
	@.venv/bin/python -m compileall -q mslib
	@touch .venv/has-local $@

.venv-oldest/has-dev: pyproject.toml requirements-oldest.txt
	@$(OLDEST_PYTHON) -c 'import sys; sys.version_info[:2] == (3, 11) or sys.exit("Set OLDEST_PYTHON to a Python 3.11")'
	$(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python $(INSTALL) --requirement requirements-oldest.txt --editable .
	@touch $@
