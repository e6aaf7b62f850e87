# Every target sets up what it needs in .venv. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
EXTRAS_core :=
EXTRAS_plot := [plot]
EXTRAS_dev := [all,dev]
EXTRAS_bench := [all,bench]

.PHONY: demo test test-slow lint paper benchmarks

demo: $(VENV)/has-core
	$(BIN)/python examples/demo.py

test: $(VENV)/has-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

test-slow: $(VENV)/has-dev
	$(BIN)/pytest -q -m slow

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: $(VENV)/has-plot
	$(BIN)/python examples/paper.py build/paper

benchmarks: $(VENV)/has-bench
	for name in kernels lp lp_scale variants simulation gradients files; do $(BIN)/python benchmarks/$$name.py || exit 1; done

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@
