PYTHON ?= python3
BIN := .venv/bin
DEMO ?=
ONLY ?=
JOBS ?= 2

.PHONY: demo test test-pi test-home-assistant lint format mutants bench clean

demo: .venv/.base
	$(BIN)/hems demo $(DEMO)

# Without cached bytecode, every worker and child process would compile the project again.
test: .venv/.dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n 3 --dist worksteal

# Needs mosquitto and Python 3.13: see CONTRIBUTING.md.
test-home-assistant: .venv/.dev
	$(BIN)/python -m tests.home_assistant.install
	$(BIN)/pytest -v tests/home_assistant/check_home_assistant.py

# ONLY=watchdog runs the steps with that word in their name. JOBS=0 runs one guest at a time.
test-pi: .venv/.dev
	$(BIN)/pytest -v -n $(JOBS) --dist loadgroup --durations 0 --tb short -k '$(ONLY)' tests/pi/steps.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

mutants: .venv/.dev
	$(BIN)/python -m tests.mutants $(ONLY)

# One at a time: each needs a quiet machine.
bench: .venv/.dev
	@status=0; for file in benchmarks/[a-z]*.py; do \
		name=$$(basename $$file .py); printf '\n== %s\n' $$name; \
		$(BIN)/python -m benchmarks.$$name || status=1; \
	done; exit $$status

clean:
	rm -rf .venv build dist .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv; the first time takes about a minute."
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	@echo "Installing the test tools into .venv; the first time takes about a minute."
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/.base
