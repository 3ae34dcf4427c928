PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-browser lint bench accuracy reference

demo: $(VENV)/.base
	$(BIN)/labctl run cross-polarization --bench paper

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --require-witnesses -rfEs

test-browser: $(VENV)/.browser
	$(BIN)/pytest -m browser

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports

reference: $(VENV)/.base
	$(BIN)/python -m tools.reference

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks

accuracy: $(VENV)/.base
	$(BIN)/python -m benchmarks.accuracy

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/.test: $(VENV)/.base
	$(BIN)/pip install --quiet --disable-pip-version-check -e ".[test]"
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps pylablib
	touch $@

$(VENV)/.browser $(VENV)/.lint: $(VENV)/.%: $(VENV)/.test
	$(BIN)/pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
