PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test test-hosts lint

install: $(INSTALLED)

demo: $(INSTALLED)
	$(BIN)/amco demo

test: $(INSTALLED)
	$(BIN)/pytest --ignore tests/hosts

# Needs root, to make network namespaces.
test-hosts: $(INSTALLED)
	$(BIN)/pytest tests/hosts

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
