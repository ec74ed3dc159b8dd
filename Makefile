PYTHON ?= python3
BIN := .venv/bin
BUILD_SITE := NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

.PHONY: demo test docs site validate bench

demo: .venv/.installed
	$(BIN)/epiplume mcmc new-york --until 2020-04-19 --seed 1 --out demo
	$(BIN)/epiplume forecast new-york --draws demo --until 2020-05-10 --variables admissions,R_t \
		--seed 1 --plot demo/new-york.png

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BUILD_SITE)
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not validate"

# The tests run the manual's examples and check its pages against them. This rewrites the pages.
docs: .venv/.docs
	$(BIN)/python docs/tools/examples.py $(ONLY)
	$(BUILD_SITE)

site: .venv/.docs
	$(BUILD_SITE)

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
	touch $@ .venv/.installed .venv/.docs

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	touch $@ .venv/.installed

.venv/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --only-binary heyoka -e '.[bench]'
	touch $@ .venv/.installed
