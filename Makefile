# All but test-install make the virtual environment and build the kernels first, if stale.
PYTHON ?= python3
TORCH ?= torch>=2.10
CONDA ?= $(firstword $(shell command -v micromamba; command -v mamba; command -v conda; true))
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

NATIVE := $(shell find csrc -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh')
ALL_NATIVE := $(NATIVE) $(shell find bench python_tests -name '*.h' -o -name '*.cpp')
GPU_TESTS := python_tests/backends python_tests/meet python_tests/simulation python_tests/task \
  python_tests/ptx/planted_faults.py python_tests/ptx/benchmark_on_stand_in.py

.PHONY: demo quick test lint format bench calibration docs scorecard test-arm test-clang test-install test-nvcc-12 test-ptx ALWAYS

demo: .venv/built
	mkdir -p out
	$(BIN)/python examples/run_meet.py --out out/meet.png --overwrite

quick: lint
	$(BIN)/pytest -q -n auto --dist worksteal -m 'not slow and not toolchain'

test: lint
	$(BIN)/pytest -n auto --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/clang-format --dry-run --Werror $(ALL_NATIVE)

format: .venv/dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(ALL_NATIVE)

bench: .venv/built
	$(BIN)/python bench/step_bench.py

calibration: .venv/built
	$(BIN)/python bench/calibration.py

docs: .venv/dev
	$(BIN)/mkdocs build

scorecard: .venv/built
	$(BIN)/meetcuda reproduce all --seeds 0-9 --share-seeds 0-39 --out out/paper
	sed -e '/<!-- conclusions/,/<!-- end/{/<!--/!d;}' -e '/<!-- conclusions/r out/paper/conclusions.md' \
	    -e '/The rest is written by make scorecard/q' docs/scorecard.md | cat - out/paper/scorecard.md > out/scorecard.md
	mv out/scorecard.md docs/scorecard.md

# The CPU kernel from clang, in a copy of the package, under the tests of its bits.
test-clang: .venv/dev
	rm -rf build/clang && mkdir -p build/clang && cp -r meetcuda build/clang && rm build/clang/meetcuda/*.so
	CC=clang CXX=clang++ MEETCUDA_CUDA=0 MEETCUDA_WERROR=1 $(BIN)/python setup.py -q build_ext -b build/clang -t build/clang/objects
	PYTHONPATH=build/clang $(BIN)/meetcuda info | grep Clang
	PYTHONPATH=build/clang $(BIN)/pytest -n auto -k 'not shim' python_tests/test_released.py python_tests/backends/test_same_bits.py

# The ARM kernel's bits, under qemu. It needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-arm: .venv/dev
	MEETCUDA_SKIP_NOTHING=1 $(BIN)/pytest python_tests/backends/test_same_bits.py -k 'OtherProcessors and arm'

test-nvcc-12: .venv/dev .venv-nvcc-12.4/ready
	MEETCUDA_OLDER_CUDA_HOME=$(CURDIR)/.venv-nvcc-12.4 $(BIN)/pytest python_tests/backends/test_cuda_build.py -k older

# The GPU's tests without a GPU. They need a CUDA build of torch, which takes several GB.
test-ptx: .venv-ptx/ready
	.venv-ptx/bin/python python_tests/ptx/emulate.py -m pytest -n auto --dist worksteal \
	  -k 'cuda] or cuda- or cuda_graph or every_gpu or planted' $(GPU_TESTS)

test-install:
	PYTHON='$(PYTHON)' TORCH='$(TORCH)' bash python_tests/install.sh

.venv/tools:
	@$(PYTHON) -c 'import sys; sys.exit("meetcuda needs Python 3.11 or later; try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q '$(TORCH)' 'setuptools>=77' numpy 'pybind11>=2.13' ninja
	touch $@

# This file changes with the choice of compilers, so that choosing others builds again.
.venv/compilers: .venv/tools ALWAYS
	@{ command -v c++; for nvcc in "$${CUDA_HOME:-$$CUDA_PATH}/bin/nvcc" nvcc /usr/local/cuda/bin/nvcc; do \
	  command -v "$$nvcc" && "$$nvcc" --version; done 2>&1; \
	  env | grep -E '^(CC|CXX|CUDA_HOME|NVCC_[A-Z_]+|MAX_JOBS|MEETCUDA_CUDA|TORCH_CUDA_ARCH_LIST)=' | sort; } > $@.new
	@cmp -s $@.new $@ || cp $@.new $@

.venv/built: .venv/compilers pyproject.toml setup.py meetcuda/version.py csrc/toolchain.py $(NATIVE)
	$(BIN)/pip install -q --no-build-isolation -e .
	touch $@

# Asking pip for the extra would compile the kernels again, so it is given the packages.
.venv/dev: .venv/built
	$(BIN)/python -c 'import tomllib; extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; print(*(p for e in extras.values() for p in e if "meetcuda" not in p), sep="\n")' > $@.txt
	$(BIN)/pip install -q -r $@.txt
	touch $@

.venv-nvcc-%/ready:
	@test -n '$(CONDA)' || { echo 'nvcc $* comes from conda-forge; install micromamba, mamba or conda' >&2; exit 1; }
	$(CONDA) create -y -q -p $(CURDIR)/$(@D) --override-channels -c conda-forge cuda-nvcc-impl=$*
	touch $@

.venv-ptx/ready: .venv/dev
	$(PYTHON) -m venv .venv-ptx
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' > $@.txt
	.venv-ptx/bin/pip install -q -r $@.txt elephant hypothesis pybind11 pytest pytest-xdist setuptools
	touch $@
