PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
# The tests in which another program drives the service: Chromium, and Schemathesis.
OUTSIDE := tests/service/http/test_console.py tests/service/http/test_schemathesis.py

.PHONY: install demo test test-outside test-hosts lint

install: $(INSTALLED)

demo: $(INSTALLED)
	$(BIN)/amco demo

test: $(INSTALLED)
	$(BIN)/pytest $(addprefix --ignore ,tests/hosts $(OUTSIDE))

test-outside: $(INSTALLED)
	$(BIN)/pytest $(OUTSIDE)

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
