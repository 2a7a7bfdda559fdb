# All but test-install make the virtual environment and build the kernels first, if stale.
PYTHON ?= python3
TORCH ?= torch>=2.10
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

NATIVE := $(shell find csrc -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')
ALL_NATIVE := $(NATIVE) $(wildcard bench/*.cpp python_tests/shim/*.cpp python_tests/shim/*.h)

.PHONY: demo test lint format bench test-install

demo: .venv/built
	mkdir -p out
	$(BIN)/python examples/run_meet.py --out out/meet.png --overwrite

test: lint
	$(BIN)/pytest -n auto --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(ALL_NATIVE)

format: .venv/dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(ALL_NATIVE)

bench: .venv/built
	$(BIN)/python bench/step_bench.py

test-install:
	PYTHON='$(PYTHON)' TORCH='$(TORCH)' bash python_tests/install.sh

.venv/tools:
	@$(PYTHON) -c 'import sys; sys.exit("meetcuda needs Python 3.11 or later; try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q '$(TORCH)' 'setuptools>=77' numpy 'pybind11>=2.13' ninja
	touch $@

.venv/built: .venv/tools pyproject.toml setup.py csrc/toolchain.py $(NATIVE)
	$(BIN)/pip install -q --no-build-isolation -e .
	touch $@

# Asking pip for the extra would compile the kernels again, so it is given the packages.
.venv/dev: .venv/built
	$(BIN)/python -c 'import tomllib; extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; print(*(p for e in extras.values() for p in e if "meetcuda" not in p), sep="\n")' > $@.txt
	$(BIN)/pip install -q -r $@.txt
	touch $@
