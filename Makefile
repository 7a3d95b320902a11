PYTHON ?= python3
VENV ?= .venv
PIP_FLAGS ?=
BIN := $(VENV)/bin
QUICK := $(addprefix tests/,promises spatial store folders engine/test_lazy.py steps/test_masks.py \
	service/test_protocol.py service/test_guards.py \
	$(addprefix readers/test_,formats.py geoparquet.py lidar.py reading.py))

.PHONY: demo test test-slow test-all test-oldest lint docs bench clean

demo: $(VENV)/.plot
	$(BIN)/tiledinterp demo

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow" $(ARGS)

# These two keep the order of the folders, so that the tests which wait on Slurm do not come last.
test-slow: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m slow $(ARGS)

test-all: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# A quick part of the tests, on the oldest version of each dependency that we admit.
test-oldest: $(VENV)-oldest/.installed
	NUMBA_CACHE_DIR=$(abspath $(VENV)-oldest/compiled) $(VENV)-oldest/bin/pytest $(QUICK) $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf $(VENV) $(VENV)-oldest demo site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PYTHON) .ci/floors.py > $(@D)/floors.txt
	$(@D)/bin/python -m pip install --quiet $(PIP_FLAGS) --requirement $(@D)/floors.txt --editable ".[test]"
	@touch $@

# One stamp per extra, so that each target installs only what it needs.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable ".[$*]"
	@touch $@
