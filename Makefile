PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := -m pytest -q -rfEs -n auto --maxprocesses 4 --dist worksteal
STATISTICAL := $(addprefix tests/,answers engine filters smoothing random models samplers online inference/bayes inference/test_surface.py)
SHARDS := 10

.PHONY: run test test-slow faults test-accelerator lint docs figures validate bench gpu-census gpu-report clean

run: $(VENV)/.plot
	$(BIN)/python examples/main_job.py

test: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m slow $(if $(SHARD),--shard=$(SHARD)/$(SHARDS)) $(ARGS)

faults: $(VENV)/.dev
	$(BIN)/python -m tests.faults $(ARGS)

test-accelerator: $(VENV)/.dev
	JAXPF_PROGRAM=accelerator $(BIN)/python $(PYTEST) -m "not slow and not cpu_program" $(or $(ARGS),$(STATISTICAL))

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env -c manual docs output/site

figures: $(VENV)/.plot
	$(BIN)/python -m manual.worked_pages $(ARGS)

validate: $(VENV)/.dev
	$(BIN)/python -m validation $(ARGS)

bench: $(VENV)/.bench $(VENV)/particles/.installed
	$(BIN)/python -m benchmarks --particles-python $(VENV)/particles/bin/python $(ARGS)

gpu-census: $(VENV)/gpu/.installed
	$(VENV)/gpu/bin/python -m benchmarks.gpu.census $(ARGS)

# A machine with a GPU may have no network, so this installs nothing. It takes whichever Python has JAX.
gpu-report:
	$(if $(shell $(PYTHON) -c "import jax; print(1)" 2>/dev/null),$(PYTHON),$(BIN)/python) -m benchmarks.gpu.report $(ARGS)

clean:
	rm -rf $(VENV) output

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plot $(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	touch $@

$(VENV)/particles/.installed: | $(BIN)/python
	$(PYTHON) -m venv $(VENV)/particles
	$(VENV)/particles/bin/python $(INSTALL) particles
	touch $@

$(VENV)/gpu/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PYTHON) -m venv $(VENV)/gpu
	$(VENV)/gpu/bin/python $(INSTALL) --editable ".[census]"
	touch $@
