PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet $(PIP_FLAGS)

.PHONY: demo test lint generate install

demo: install
	$(BIN)/tailwatch demo $(ARGS)

# More workers than a small machine has cores, since many tests wait on sockets and clocks.
test: .venv/.development .venv/.kernels
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

lint: .venv/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

generate: .venv/.development
	$(BIN)/python docs/generate.py
	$(BIN)/python deploy/grafana/generate.py
	$(BIN)/python deploy/kubernetes/generate.py

install: .venv/.kernels

.venv/.product: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --upgrade "pip>=25.1"
	$(INSTALL) --constraint constraints.txt --editable .
	touch $@

.venv/.development: .venv/.product
	$(INSTALL) --constraint constraints.txt --group dev
	touch $@

# Numba recompiles a kernel when its own file changes, but not when one that it calls does.
.venv/.kernels: .venv/.product $(shell grep -rl --include='*.py' @kernel engine)
	find engine -name '*.nb[ic]' -delete
	@echo "Compiling the numerical kernels, once. It takes about 20 seconds."
	$(BIN)/python -m tailwatch.workers.warm_up
	touch $@
