PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --dist loadgroup
PACKAGES := -c 'import site; print(site.getsitepackages()[0])'

# The tests start many processes, and each would compile the same sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: study test test-slow test-jax test-gpu test-exhaustive test-lowest lint docs benchmark

study: $(VENV)/.has-base
	$(BIN)/ekf-jax study --learners ekf,sos,bayes,ogd --out results

test: $(VENV)/.has-test
	$(PYTEST) --unoptimised -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) --unoptimised -m slow
	$(PYTEST) -m optimised

# What a new JAX is most likely to break: the executor, derivatives, and the released numbers.
test-jax: $(VENV)/.has-test
	$(PYTEST) --unoptimised -m "not slow" -k "not defaults" \
		tests/executor tests/tracing tests/released tests/drivers/test_derivatives.py
	$(PYTEST) -m "optimised and not slow" tests/executor tests/rows

# JAX's CUDA plug-in complains at every start without a GPU, so it gets an environment of its own.
# That one borrows all other packages from the first.
test-gpu: $(VENV)/.has-test
	$(MAKE) $(VENV)-gpu/bin/python VENV=$(VENV)-gpu PYTHON=$(BIN)/python
	$(BIN)/python $(PACKAGES) > "$$($(VENV)-gpu/bin/python $(PACKAGES))/borrowed.pth"
	$(MAKE) $(VENV)-gpu/.has-gpu-compiler VENV=$(VENV)-gpu
	$(VENV)-gpu/bin/python -m pytest --unoptimised --gpu-compiler -m gpu_compiler tests/gpu

test-exhaustive: $(VENV)/.has-test
	$(PYTEST) --exhaustive

# The suite on the lowest version of each package for which pyproject.toml names one.
test-lowest:
	mkdir -p build
	grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > build/lowest.txt
	PIP_CONSTRAINT=$(CURDIR)/build/lowest.txt $(MAKE) test test-slow VENV=$(VENV)-lowest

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
