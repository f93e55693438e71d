PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --dist loadgroup

.PHONY: study test test-jax test-exhaustive lint docs benchmark

study: $(VENV)/.has-base
	$(BIN)/ekf-jax study --out results

test: $(VENV)/.has-test
	$(PYTEST) --unoptimised $(TESTS)
	$(PYTEST) -m optimised $(TESTS)

# What a new JAX is most likely to break: the executor, derivatives, and the released numbers.
test-jax: TESTS = tests/executor tests/released tests/drivers/test_derivatives.py
test-jax: test

test-exhaustive: $(VENV)/.has-test
	$(PYTEST) --exhaustive

lint: $(VENV)/.has-lint $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.has-peers
	$(BIN)/python -m experiments.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".$(if $(filter base,$*),,[$*])"
	touch $@
