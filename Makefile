PYTHON ?= python3
BIN = .venv/bin
# Benchmarks let OpenBLAS detect the processor.
UNTUNED = env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE

.PHONY: demo test pytest lint docs benchmarks ratios race figures

demo: .venv-demo/installed
	.venv-demo/bin/python docs/examples/demo.py

test: .venv/installed
	$(MAKE) -j 3 lint docs pytest

# The tests start many processes, each of which would otherwise compile our source again.
pytest: .venv/installed
	$(BIN)/python -m compileall -q src backends
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal $(PYTEST_FLAGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/mkdocs build --strict

benchmarks: .venv/installed
	$(BIN)/asv machine --yes
	$(UNTUNED) $(BIN)/asv run --python=same --set-commit-hash $$(git rev-parse HEAD) $(ASV_FLAGS)
	$(BIN)/asv publish

ratios: .venv/installed
	$(UNTUNED) $(BIN)/python -m asv_benchmarks.publish $(SECTIONS)

RACE ?= --publish
race: .venv-race/installed
	$(UNTUNED) .venv-race/bin/python -m asv_benchmarks.race $(RACE)

figures: .venv/installed
	$(UNTUNED) $(BIN)/python -m asv_benchmarks.figures

.venv-race/installed: pyproject.toml
	$(PYTHON) -m venv .venv-race
	.venv-race/bin/pip install --quiet --only-binary heyoka --editable ".[race]"
	touch $@

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
