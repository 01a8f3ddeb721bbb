PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo docs test floors lint benchmark gpu

install: $(VENV)/installed

# torch goes in first and pinned, so that a CPU wheel is taken where pip knows of one.
$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install torch==2.13.0
	$(BIN)/pip install -e ".[dev]"
	touch $@

# One command on a log with something to decide, and then the Lightning modules with their defaults on a robot task.
demo: install
	$(BIN)/mixedac record subscribers --no-reference --out runs/subscribers --overwrite
	$(BIN)/mixedac evaluate runs/subscribers/log.csv --gamma 0.98 --out runs/report --overwrite
	@$(BIN)/python benchmarks/true_values.py runs/subscribers runs/report
	$(BIN)/mixedac fit --config modules --trainer.default_root_dir runs/fit

# Writes site/. To read it with its search: .venv/bin/mkdocs serve
docs: install
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# The device tests and one timing on real CUDA. The two ranks take two GPUs.
gpu: install
	$(BIN)/python benchmarks/gpu.py

# The tests, or those in ONLY, with every dependency at the lowest version that pyproject.toml allows.
# The oldest torch brings gigabytes of CUDA on Linux. To do without: make floors PINS=torch==2.13.0
floors:
	$(PYTHON) -m venv .venv-floors
	.venv-floors/bin/python .ci/floors.py $(PINS) > .venv-floors/requirements.txt
	.venv-floors/bin/pip install -r .venv-floors/requirements.txt -e .
	.venv-floors/bin/pytest -q $(or $(ONLY),-n 2)

# d3rlpy and MetaWorld cannot share a Gymnasium.
.venv-d3rlpy/installed:
	$(PYTHON) -m venv .venv-d3rlpy
	.venv-d3rlpy/bin/pip install torch==2.13.0
	.venv-d3rlpy/bin/pip install d3rlpy==2.8.1
	touch $@

benchmark: install .venv-d3rlpy/installed
	$(BIN)/python benchmarks/run.py $(ONLY)
