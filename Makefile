PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: run test test-libraries test-oldest lint install

# Train PPO briefly, then compare it with Algorithm 1 and the heuristics.
run: $(READY)
	$(BIN)/python train.py --algo ppo --steps 2000000 --out runs/quickstart --overwrite
	$(BIN)/python evaluate.py --out results/quickstart --methods runs/quickstart \
		algorithm1 optimal first-fit masked-random greedy ro

test: $(READY)
	$(BIN)/python -m pytest -q -n 2

# The examples for Tianshou, TorchRL and Minari, whose packages are large.
test-libraries:
	$(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/pip install --quiet --constraint constraints.txt --editable '.[dev,libraries]'
	.venv-libraries/bin/python -m pytest -q tests/libraries

# The tests, on the oldest version of each dependency that pyproject.toml admits.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/constraints.txt --editable '.[dev]'
	.venv-oldest/bin/python -m pytest -q -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"stenv needs Python 3.11 or later; try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
