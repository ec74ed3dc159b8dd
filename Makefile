PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test validate bench

demo: .venv/.installed
	$(BIN)/epiplume forecast cocaine --seed 1 --plot cocaine.png

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not validate"

validate: .venv/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m validate
	RELATION_EXAMPLES=40 $(BIN)/pytest -q -n 2 --dist worksteal tests/test_relations.py

bench: .venv/.bench
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ .venv/.installed

.venv/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --only-binary heyoka -e '.[bench]'
	touch $@ .venv/.installed
