PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest

.PHONY: demo test test-lowest check

demo: .venv/installed
	$(BIN)/juicerx demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 $(PYTEST_FLAGS)

# Each dependency is at exactly its lower bound in pyproject.toml. The test tools are the newest that fit those.
# Old releases use parts of their own dependencies that have since been deprecated, which is no fault of ours.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --no-deps \
		--extra hdf5 --extra postgres --output-file $(LOWEST)/bounds.txt pyproject.toml
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/bounds.txt --editable '.[dev]'
	$(LOWEST)/bin/pytest -W ignore::DeprecationWarning $(PYTEST_FLAGS)

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "juicerx needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing juicerx into .venv"
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing juicerx and its test tools into .venv"
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ .venv/installed
