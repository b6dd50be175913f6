PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-libraries lint docs bench dev FORCE

demo: $(VENV)/.core
	$(BIN)/eh-aoi compare

# The tests start many interpreters, which should share their bytecode.
test: export PYTHONDONTWRITEBYTECODE :=
test: dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# RLlib pins an older Gymnasium, so the heavy libraries get an environment of their own.
LIBRARIES ?= build/libraries
test-libraries:
	$(PYTHON) -m venv $(LIBRARIES)
	rm -rf build/lib
	$(LIBRARIES)/bin/pip install -q -c constraints.txt ".[libraries]"
	$(LIBRARIES)/bin/pytest -q tests/libraries

lint: build/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build/installed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache -p eh_aoi_env

docs: build/installed
	$(BIN)/python docs/gather.py
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/zensical build --clean --strict

# mypy and the API reference cannot follow the folder mapping in pyproject.toml: they read a copy.
build/installed: dev
	rm -rf $@ build/lib
	$(BIN)/pip install -q --no-deps --no-compile --target $@ .

bench: dev
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/traces.py

dev: $(VENV)/.dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Editors follow only a strict editable install. It links file by file, so a new file renews it.
INSTALL := $(BIN)/pip install -q --config-settings editable_mode=strict
SOURCES := find eh_aoi_env baselines agents experiments -type f -not -path '*/__pycache__/*'

$(VENV)/.sources: FORCE | $(BIN)/python
	@$(SOURCES) | sort > $@.new
	@if cmp -s $@.new $@ && ls -d build/__editable__* >/dev/null 2>&1; \
		then rm $@.new; else mv $@.new $@; fi

$(VENV)/.core: pyproject.toml $(VENV)/.sources
	$(INSTALL) -e .
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt $(VENV)/.sources
	$(INSTALL) $(PIP_FLAGS) -c constraints.txt -e ".[dev]"
	touch $@ $(VENV)/.core
