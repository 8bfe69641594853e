PYTHON ?= python3
# The commits that released formats 1, 2 and 3.
RELEASED := eb13e69 9607b5f 3682564
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal
# The markers whose tests have a target of their own, whether or not they are slow.
ELSEWHERE := mutation or chaos or newcomer or compat or web or compose

# Tests start hundreds of processes, which would each compile the sources anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo compose compose-test test slow mutation chaos newcomer compat floors web lint proto reference paper bench

install: .venv/installed

demo: .venv/installed
	$(BIN)/fedab demo

# KEEP=1 leaves the services running. MINUTES=N is the longest wait for the result.
compose:
	@$(PYTHON) scripts/compose.py $(if $(filter-out 0,$(KEEP)),--keep) $(if $(MINUTES),--minutes $(MINUTES))

compose-test: .venv/installed-dev
	$(BIN)/pytest -m compose tests/deploy

test: .venv/installed-dev
	$(PYTEST) -m "not (slow or $(ELSEWHERE))"

# Many of these tests wait for a server, so a third process keeps two cores busy.
slow: .venv/installed-dev
	$(PYTEST) --numprocesses 3 -m "slow and not ($(ELSEWHERE))"

mutation: .venv/installed-dev
	$(PYTEST) -m mutation

# With CI set, a missing PostgreSQL is a failure rather than a reason to skip.
chaos: .venv/installed-dev
	CI=true $(PYTEST) -m chaos

newcomer: .venv/installed-dev
	$(PYTEST) -m newcomer

compat: .venv/installed-dev $(RELEASED:%=.venv-released-%/installed)
	CI=true $(PYTEST) -m compat

floors:
	$(PYTHON) scripts/test_floors.py

web: .venv/installed-dev client/web/node_modules/.installed
	cd client/web && npm run lint && npm test
	CI=true $(PYTEST) -m "web and not loopback_only" tests/web
	CI=true tests/web/loopback-only $(PYTEST) -m loopback_only tests/web

lint: .venv/installed-dev .venv-proto/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	.venv-proto/bin/python scripts/generate_wire.py --check
	$(BIN)/python scripts/generate_reference.py --check

proto: .venv-proto/installed
	.venv-proto/bin/python scripts/generate_wire.py

reference: .venv/installed
	$(BIN)/python scripts/generate_reference.py

paper: .venv/installed-dev
	$(BIN)/python -m benchmarks.paper

bench: .venv/installed-dev .venv-flower/installed
	$(BIN)/python -m benchmarks.cost --flower .venv-flower/bin/python $(BENCH)

.venv/installed: pyproject.toml constraints.txt client/web/package.json
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fedab needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable '.[dev]'
	@touch $@

.venv-flower/installed: benchmarks/requirements-flower.txt
	$(PYTHON) -m venv .venv-flower
	.venv-flower/bin/python -m pip install --quiet --requirement $<
	@touch $@

# Generated code needs a runtime as new as its generator, so the generator is the oldest supported.
.venv-proto/installed:
	$(PYTHON) -m venv .venv-proto
	.venv-proto/bin/python -m pip install --quiet grpcio-tools==1.71.0
	@touch $@

# Tests load a small part of the libraries, so none is compiled ahead.
.venv-released-%/installed:
	$(PYTHON) -m venv $(@D)
	git archive --prefix=source/ $* | tar -x -C $(@D)
	cd $(@D)/source && ../bin/python -m pip install --quiet --no-compile --constraint constraints.txt '.[postgres]'
	@touch $@

client/web/node_modules/.installed: client/web/package.json
	cd client/web && npm install --no-audit --no-fund
	@touch $@
