# Each target sets up .venv first. PYTHON must be 3.11, 3.12 or 3.13.
PYTHON ?= python3
BIN := .venv/bin

# Without bytecode, each of the tests' many processes would translate PyTorch anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint kernels results

demo: .venv/.installed
	$(BIN)/python train.py out=runs/demo overwrite=true
	$(BIN)/python evaluate.py checkpoint=runs/demo/model.ckpt out=results/demo overwrite=true

test: .venv/.installed
	$(MAKE) -j2 lint kernels
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# Every table and picture of docs/results.md, and the README's tables. Leave the machine idle.
results: .venv/.installed
	$(BIN)/python -m pip install -q --no-compile -r requirements.txt -e ".[optima]"
	$(BIN)/python benchmarks/results.py

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Otherwise every process of the tests would compile them.
kernels: .venv/.installed
	$(BIN)/python -c "import unfold; unfold.solve(unfold.Capacity(), unfold.sample_channels(1))"
	$(BIN)/python -c "import torch, unfold.systems as s; import unfold; x = s.Drone(slots=3); unfold.solve(x, x.sample(1, torch.Generator()))"

.venv/.installed: requirements.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q --no-compile -r requirements.txt -e .
	touch $@
