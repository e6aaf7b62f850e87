# Every target sets up what it needs in .venv. Choose the interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
BIN := $(VENV)/bin
ENDS := .venv-oldest .venv-newest
# It is run, not only looked up, since a version manager's shim may stand for no interpreter.
PYTHON_313 ?= $(or $(shell python3.13 -c "import ensurepip, sys; print(sys.executable)" 2>/dev/null),.python-3.13/bin/python3.13)
SELECT := not slow or every_jax
EXTRAS_plot := [plot]
EXTRAS_dev := [all,dev]
EXTRAS_docs := [docs]
EXTRAS_bench := [all,bench]

.PHONY: demo test test-integration test-slow test-versions test-versions-share lint docs paper benchmarks gpu-compile gpu-benchmarks

demo: $(VENV)/has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/has-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

test-integration: $(VENV)/has-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "integration and not slow"

test-slow: $(VENV)/has-dev
	$(BIN)/pytest -q -m slow

test-versions: $(ENDS:%=%/ready)
	for end in $(ENDS); do $$end/bin/pytest -q -n 2 --dist worksteal -m "$(SELECT)" || exit 1; done

test-versions-share:
	$(MAKE) test-versions SELECT=every_jax

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	PATH=$(abspath $(BIN)):$$PATH NO_MKDOCS_2_WARNING=1 mkdocs build

paper: $(VENV)/has-plot
	$(BIN)/python examples/paper.py build/paper

benchmarks: $(VENV)/has-bench
	for name in kernels lp lp_scale variants weights simulation studies resampling raw_data graphs looks signals evidence substitutes levels discoveries gradients files; do $(BIN)/python benchmarks/$$name.py || exit 1; done

gpu-compile: $(GPU_VENV)/ready
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python benchmarks/gpu_compile.py

# It installs nothing, and runs with the JAX that the machine has.
gpu-benchmarks:
	$(PYTHON) benchmarks/accelerator.py

# CUDA's libraries take 6 GB, so they get an environment of their own.
$(GPU_VENV)/ready: pyproject.toml | $(PYTHON_313)
	$(PYTHON_313) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --editable ".[cuda13]"
	touch $@

# The pins come first, as in a hosted notebook. The target fails if installing jaxmt has moved any of them.
.venv-oldest/ready: pyproject.toml tests/colab-pins.txt | $(PYTHON_313)
	$(PYTHON_313) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --requirement tests/colab-pins.txt
	$(@D)/bin/pip freeze > $(@D)/before.txt
	$(@D)/bin/pip install --quiet --editable ".[all]"
	! $(@D)/bin/pip freeze | grep --line-regexp --fixed-strings --invert-match --file - $(@D)/before.txt
	$(@D)/bin/pip install --quiet --constraint tests/colab-pins.txt --editable ".[all,dev]"
	touch $@

.venv-newest/ready: pyproject.toml | $(PYTHON_313)
	$(PYTHON_313) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --editable ".[all,dev]"
	touch $@

.python-3.13/bin/python3.13:
	micromamba create --yes --quiet --prefix $(CURDIR)/.python-3.13 --channel conda-forge python=3.13

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@
