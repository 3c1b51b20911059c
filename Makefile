# Every target installs what it needs into .venv, at the versions in requirements.lock.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --constraint requirements.lock
# Three workers keep two cores busy, since tests of servers mostly wait.
IN_PARALLEL := --numprocesses 3 --dist loadfile --no-loadscope-reorder

.PHONY: demo quick test test-oldest lint docs neural install lock

demo: $(VENV)/.product
	@$(BIN)/conformal-monitor demo

# The statistics, the loop in memory, and pages. No store, server, browser or public data set.
quick: $(VENV)/.tools
	$(BIN)/pytest --numprocesses 2 -m "not slow" $(ARGS)

test: $(VENV)/.tools
	$(BIN)/pytest $(IN_PARALLEL) $(ARGS)

# The lower bounds in pyproject.toml. Their own dependencies are held to that time, as they are in
# an existing install; DuckDB, Evidently and deltalake have later bounds.
OLDEST := .venv-oldest
THEN := --exclude-newer 2026-01-01 \
	--exclude-newer-package duckdb=false --exclude-newer-package evidently=false \
	--exclude-newer-package deltalake=false

test-oldest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python 3.11 $(OLDEST)
	$(BIN)/uv pip compile pyproject.toml --quiet --python $(OLDEST) --all-extras $(THEN) \
		--resolution lowest-direct > $(OLDEST)/lowest.txt
	$(BIN)/uv pip install --quiet --python $(OLDEST) $(THEN) \
		--requirement $(OLDEST)/lowest.txt --group dev --editable .
	$(OLDEST)/bin/pytest $(IN_PARALLEL) $(ARGS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.tools
	$(BIN)/mkdocs build --strict

install: $(VENV)/.product

# Only for the tests of torch and transformers models, which are skipped without them. pip, unlike
# uv, heeds PIP_FIND_LINKS and PIP_EXTRA_INDEX_URL, by which a machine can offer a CPU build of torch.
neural: $(VENV)/.tools
	$(BIN)/python -m pip install --quiet --disable-pip-version-check torch==2.13.0
	$(INSTALL) transformers==5.27.1

lock: $(BIN)/uv
	$(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 --all-extras \
		--group dev --no-annotate --custom-compile-command "make lock" --output-file requirements.lock

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint requirements.lock uv

$(VENV)/.product: pyproject.toml requirements.lock | $(BIN)/uv
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.tools: pyproject.toml requirements.lock | $(BIN)/uv
	$(INSTALL) --editable ".[delta,mysql,postgres,s3,spark]" --group dev
	@touch $@ $(VENV)/.product
