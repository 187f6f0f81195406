PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/.installed
	$(BIN)/beamtrack run data_samples/demo.h5 -o demo
	$(BIN)/beamtrack run data_samples/stations.h5 -o demo-stations

test: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --dist loadfile

# From the root, mypy would take io/ for the standard library's module.
lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/mypy/beamtrack
	for layer in pipeline io workflows; do ln -sfn "$(CURDIR)/$$layer" build/mypy/beamtrack/$$layer; done
	cd build/mypy && "$(abspath $(BIN))/mypy" --config-file "$(CURDIR)/pyproject.toml" -p beamtrack

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "beamtrack needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
