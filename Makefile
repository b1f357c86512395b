# Every target sets up what it needs in .venv. It takes Python 3.11 or later, and nothing else.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint format soak bench paper dashboards schemas

demo: .venv/.local
	$(BIN)/stream-ws demo

test: .venv/.dev
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

soak: .venv/.dev
	$(BIN)/python -m tests.support.faults
	$(BIN)/python -m tests.soak

bench: .venv/.dev .venv/quix
	$(BIN)/python -m benchmarks $(ONLY)

paper: .venv/.dev
	$(BIN)/python -m benchmarks.paper

dashboards: .venv/.dev
	$(BIN)/python grafana/generate.py

schemas: .venv/.dev
	$(BIN)/python -m stream_ws.client.schemas docs/schemas

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Quix Streams pins an older confluent-kafka, so the benchmark gives it an environment of its own.
.venv/quix: | $(BIN)/python
	$(PYTHON) -m venv $@ && $@/bin/pip install --quiet --disable-pip-version-check quixstreams==3.28.1 || (rm -rf $@; false)

# One stamp for each extra of pyproject.toml.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
