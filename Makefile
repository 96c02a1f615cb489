PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-exhaustive test-versions lint docs notebooks wheel bench size-check gpu-check gpu-trial

demo: $(VENV)/.core
	$(BIN)/python -m jaxll --stiff

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 -m "slow and not exhaustive"

test-exhaustive: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 -m exhaustive

test-versions:
	$(PYTHON) .ci/versions.py $(VENV)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py

# The wheel must run with no optional package, and with no checkout on its path.
wheel: $(VENV)/.core
	rm -rf build dist
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	$(PYTHON) -m venv build/clean
	build/clean/bin/python -m pip install --quiet dist/*.whl
	build/clean/bin/python -I -m jaxll --problem sine --paths 1e4
	test -f build/clean/lib/*/site-packages/jaxll/py.typed
	rm -rf build

# What docs/performance.md shows. ONLY names one script to run in full, and DATA a folder of public data.
bench: $(VENV)/.bench
	$(BIN)/python benchmarks $(ONLY) $(if $(DATA),--data "$(DATA)")

size-check: $(VENV)/.core
	$(BIN)/python benchmarks program_size

gpu-trial: $(VENV)/.bench
	$(BIN)/python benchmarks on_a_gpu --small --minutes 20 --file $(VENV)/on_a_gpu.jsonl

# The CUDA plugin is large, and would make every other target look for a GPU.
gpu-check: $(VENV)/gpu/.ready
	$(VENV)/gpu/bin/python benchmarks gpu_program

$(VENV)/gpu/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)/gpu
	$(VENV)/gpu/bin/python -m pip install --quiet --editable ".[gpu-check]"
	touch $@

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(addprefix $(VENV)/.,test lint docs notebooks bench): $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
