PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
export PATH := $(PATH):/usr/sbin:$(CURDIR)/.tools/bin

.PHONY: demo test test-slow test-kafka test-floors bench bench-fleet bench-accuracy bench-hard bench-drift bench-rows bench-ensembles bench-combined docs schemas lint install lock

demo: install  ## run the product on a simulated fleet
	$(BIN)/sunvane demo $(if $(PORT),--port $(PORT)) $(if $(PACE),--pace $(PACE))

test: install  ## the tests that need no server
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow and not kafka"

test-slow: install  ## accuracy on real data, packaging, a browser and Prometheus
	$(BIN)/pytest -n 2 --dist worksteal -m "slow and not kafka"

test-kafka: install  ## the log and system tests again, and the faults, on Apache Kafka
	$(BIN)/pytest -n 2 --dist worksteal -m kafka $(ARGS)

FLOORS := .cache/floors
FLOOR_TESTS := tests/streams tests/frames/test_examples.py tests/providers/test_open_meteo.py \
	$(patsubst %,tests/library/test_%.py,ensembles field_files sample_files storage weather_files) \
	$(patsubst %,tests/models/test_%.py,estimators hard_weather physical) \
	$(patsubst %,tests/system/test_%.py,client_examples rate_limit)

test-floors: $(BIN)/uv  ## a part of the tests, on the lowest versions that pyproject.toml allows
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(FLOORS)
	$(BIN)/uv pip install --quiet --system-certs --python $(FLOORS)/bin/python \
		--resolution lowest-direct --all-extras -r pyproject.toml -e . \
		$$(grep -oE '^(hypothesis|lxml|pytest|pytest-xdist|python-stdnum)==[^ ]+' requirements.lock)
	$(FLOORS)/bin/sunvane --help >/dev/null
	$(FLOORS)/bin/pytest -n 2 --dist loadfile -m "not slow and not kafka" $(FLOOR_TESTS)

bench: install  ## speed beside peers, in about ten minutes; OpenSTEF needs Python 3.12, and Kafka needs Maven
	PYTHONPATH=benchmarks:tests $(BIN)/python -m speed $(ARGS)

bench-fleet: install  ## a simulated national fleet, embedded and on Kafka; takes an hour or more
	PYTHONPATH=benchmarks:tests $(BIN)/python -m fleet $(ARGS)

bench-accuracy: install  ## every model on the public data sets; takes half an hour or more
	$(BIN)/python benchmarks/accuracy.py $(ARGS)

bench-hard: install  ## storms, broken feeds, outages and drift, injected into the public data sets
	PYTHONPATH=benchmarks:tests $(BIN)/python -m hard $(ARGS)

bench-drift: install  ## how soon injected faults are found
	$(BIN)/python benchmarks/drift.py $(ARGS)

bench-rows: install  ## 1,000 random sequences of input and mishaps, checked row by row
	PYTHONPATH=benchmarks:tests $(BIN)/python benchmarks/rows.py $(ARGS)

bench-ensembles: install  ## what an ensemble's spread adds, on simulated weather
	$(BIN)/python benchmarks/ensembles.py

bench-combined: install  ## combined on HEFTCom2024, and beside a poor vendor
	PYTHONPATH=benchmarks:tests $(BIN)/python benchmarks/combined.py

docs: install  ## the manual as a site, in .cache/site
	$(BIN)/zensical build --strict --clean

schemas: install  ## write the JSON Schemas and the AsyncAPI file again
	$(BIN)/python -m sunvane.streams.schemas docs

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/.installed

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Sunvane needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

$(VENV)/.installed: pyproject.toml requirements.lock | $(BIN)/uv
	$(BIN)/uv pip install --quiet --system-certs --compile-bytecode --python $(BIN)/python -r requirements.lock -e .
	touch $@

lock: $(BIN)/uv  ## pin the dependencies again, after a change to pyproject.toml
	$(BIN)/uv pip compile --quiet --system-certs --universal --python-version 3.11 --no-header --no-annotate \
		--all-extras --group dev pyproject.toml -o requirements.lock
