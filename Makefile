PYTHON ?= python3
BIN := .venv/bin
# Many images turn bytecode off, and then each worker and each command under test compiles the package anew.
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 2 --dist loadfile

.PHONY: demo quick test lint lowest soak lock

demo: .venv/runtime.installed
	$(BIN)/streamrm demo $(ARGS)

# The tests that need no server, but for the slow ones and those that track whole scenes and passes.
quick: .venv/dev.installed
	$(PYTEST) -m "not slow" $(ARGS) $(addprefix tests/,config pipeline radiomap reports sky simulation) \
		$(addprefix tests/estimation/test_,exchange.py kernels.py line_kernels.py paper.py paper_parts.py) \
		$(addprefix tests/estimation/test_,snapshot.py track_ids.py) \
		$(addprefix tests/cli/test_,cases.py init_and_check.py output_guard.py) \
		tests/archive/test_blocks.py $(addprefix tests/manual/test_,links.py reference.py) \
		--ignore tests/simulation/test_simulate_command.py

test: .venv/dev.installed
	$(PYTEST) $(ARGS)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The kernels get a cache of their own, or the two releases of Numba would overwrite each other's.
lowest: .venv-lowest/installed
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/numba .venv-lowest/bin/pytest --noconftest tests/smoke.py \
		tests/reports/test_places.py tests/archive/test_blocks.py $(ARGS)

soak: .venv/dev.installed
	$(BIN)/python -m simulators.soak $(ARGS)

# Needs uv. The runtime lock is constrained by the development one, so both can share .venv.
lock:
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate --all-extras \
		pyproject.toml -o requirements/dev.lock
	uv pip compile -q --universal --python-version 3.11 --no-header --no-annotate \
		--extra postgresql -c requirements/dev.lock pyproject.toml -o requirements/runtime.lock
	rm -f requirements/lowest.lock
	uv pip compile -q --python-version 3.11 --no-header --no-annotate --resolution lowest-direct \
		--extra dask --extra pandas --extra postgresql --group smoke pyproject.toml -o requirements/lowest.lock

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "streamrm needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/%.installed: requirements/%.lock pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-deps -r $<
	$(BIN)/pip install --quiet --no-deps -e .
	touch $@

.venv-lowest/installed: requirements/lowest.lock pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install --quiet --no-deps --no-compile -r $< -e .
	touch $@
