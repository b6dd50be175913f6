PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench dev

demo: $(VENV)/.core
	$(BIN)/eh-aoi compare

test: dev
	$(BIN)/pytest -q -n auto --maxprocesses 4

# mypy cannot follow the folder mapping in pyproject.toml, so it checks an installed copy.
lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/pip install -q --no-deps --no-compile --target build/installed .
	cd build/installed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache -p eh_aoi_env

bench: dev
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scaling.py

dev: $(VENV)/.dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".[dev]"
	touch $@ $(VENV)/.core
