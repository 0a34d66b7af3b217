PYTHON ?= python3
BIN := .venv/bin
LOWEST := out/lowest

.PHONY: setup test lowest docs benchmark

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[all,dev,docs]"
	touch $@

test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

# The tests, with every dependency at its declared lower bound, but for those in EXCEPT.
lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py $(EXCEPT) > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --no-compile --constraint $(LOWEST)/pins.txt --editable ".[all,dev,docs,peers]"
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest $(or $(ARGS),--numprocesses 2 --dist loadfile)

docs: setup
	$(BIN)/mkdocs build --strict
	@echo "Open out/site/index.html"

benchmark: setup
	$(BIN)/python benchmarks/implicit_vs_unrolled.py $(ARGS)
