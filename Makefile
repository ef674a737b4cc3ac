# Each target sets up .venv first if need be. Name an interpreter with: make demo PYTHON=python3.12
VENV ?= .venv
BIN = $(VENV)/bin
PYTHON ?= python3 python3.13 python3.12 python3.11 python3.14
# pip compiles the bytecode: where PYTHONDONTWRITEBYTECODE is set, every Spark worker would otherwise do so.
INSTALL ?= $(BIN)/python -m pip install --quiet --disable-pip-version-check

# Where both cores are busy with tests, more threads would only wait for each other.
ONE_THREAD = OMP_NUM_THREADS=1 POLARS_MAX_THREADS=1

.PHONY: demo quick test test-spark test-rest lint format setup site reference pictures constraints

demo: $(VENV)/.local
	$(BIN)/ratesmith demo

# The tests that need no Spark and no long study: on two cores, with a thread each, and few Hypothesis examples.
quick: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist worksteal --hypothesis-profile quick -m "not spark and not slow" $(ARGS)

# Spark's tests run one at a time and often wait, so the others take whatever they leave of both cores.
test: $(VENV)/.dev
ifdef ARGS
	$(BIN)/pytest $(ARGS)
else
	$(MAKE) --no-print-directory --jobs=2 --keep-going test-spark test-rest
endif

test-spark: $(VENV)/.dev
	$(BIN)/pytest -q --durations=5 -m spark

test-rest: $(VENV)/.dev
	$(ONE_THREAD) nice $(BIN)/pytest -q --durations=5 -n 2 --dist loadfile -m "not spark"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

setup: $(VENV)/.dev

# The manual, as a site in site/. A broken link fails it.
site: $(VENV)/.dev
	$(BIN)/mkdocs build

# The manual's reference pages and the config's JSON schema, from the code.
reference: $(VENV)/.dev
	$(BIN)/python docs/reference/generate.py

# The manual's pictures, from the demo's book. It needs Chromium.
pictures: $(VENV)/.dev
	$(BIN)/python docs/pictures/remake.py

# Pin what is installed now. To upgrade: pip install --upgrade, make test, then this.
constraints:
	{ head -n 1 constraints.txt; $(BIN)/python -m pip freeze --exclude-editable; } > constraints.new
	mv constraints.new constraints.txt

$(VENV)/.local: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing ratesmith into $(VENV). The first time, this takes a few minutes."
	$(INSTALL) --constraint constraints.txt --editable ".[local]"
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing ratesmith and its test tools into $(VENV). The first time, this takes a few minutes."
	$(INSTALL) --constraint constraints.txt --editable ".[local,ebm,dev]"
	@touch $@ $(VENV)/.local

$(BIN)/pip:
	@for python in $(PYTHON); do \
	  if $$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then \
	    exec $$python -m venv $(VENV); \
	  fi; \
	done; \
	echo "ratesmith needs Python 3.11 or later, and found none among: $(PYTHON)." >&2; \
	echo "Install one, or name yours: make $(MAKECMDGOALS) PYTHON=/path/to/python" >&2; \
	exit 1
