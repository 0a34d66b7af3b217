PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup test docs benchmark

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

docs: setup
	$(BIN)/mkdocs build --strict
	@echo "Open out/site/index.html"

benchmark: setup
	$(BIN)/python benchmarks/implicit_vs_unrolled.py $(ARGS)
