# Every target sets up what it needs in .venv. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin
EXTRAS_core :=
EXTRAS_plot := [plot]
EXTRAS_dev := [all,dev]
EXTRAS_bench := [all,bench]

.PHONY: demo test test-slow lint paper benchmarks gpu-compile gpu-benchmarks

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
	for name in kernels lp lp_scale variants weights simulation resampling gradients files; do $(BIN)/python benchmarks/$$name.py || exit 1; done

gpu-compile: $(GPU_VENV)/ready
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python benchmarks/gpu_compile.py

gpu-benchmarks: $(GPU_VENV)/ready
	for name in kernels simulation resampling; do $(GPU_VENV)/bin/python benchmarks/$$name.py || exit 1; done

# CUDA's libraries take 6 GB, so they get an environment of their own.
$(GPU_VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/pip install --quiet --editable ".[cuda,bench]" "jax==0.10.2"
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@
