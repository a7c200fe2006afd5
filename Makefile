PYTHON ?= python3

.PHONY: demo test lint docs bench

demo: .venv-demo/.ready
	.venv-demo/bin/ccrm demo

test: .venv/.ready
	.venv/bin/pytest -q -n 2 --dist loadfile

lint: .venv/.ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-logo

docs: .venv/.ready
	.venv/bin/zensical build --clean --strict

bench: .venv/.ready
	.venv/bin/python benchmarks/speed.py

.venv-demo/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e ".[demo]"
	touch $@

.venv/.ready: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install -q -e ".[dev]"
	touch $@
