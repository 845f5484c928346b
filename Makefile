# `make demo` sets up, solves a swing contract and writes its report; `make test` sets up and runs the tests.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test lint benchmark

setup: .venv/.ready

# pip would compile every file on one core, the libraries' own tests included. Some files there are for a newer Python.
.venv/.ready: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python .ci/install_torch.py
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[test]'
	$(BIN)/python -m compileall -qq -j 0 -x '/(tests?|testing/_internal|mypyc?)/' torchgal .venv/lib || true
	touch $@

demo: setup
	$(BIN)/torchgal run demo --out runs/demo --overwrite
	$(BIN)/torchgal report runs/demo

test: setup
	$(BIN)/python -m pytest -n auto --maxprocesses 4

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# pfhedge pins NumPy 1, but runs with NumPy 2.
benchmark: setup
	$(BIN)/python -m pip install --quiet --editable '.[benchmark]'
	$(BIN)/python -m pip install --quiet --no-deps pfhedge
	$(BIN)/python -m experiments.benchmark
