PYTHON ?= python3
BIN := .venv/bin
TASK := como --routing controlled
I80 ?= ../shared/data/i80/I80_sirius.xml

.PHONY: demo docs test test-slow test-lowest speed install format

demo: install  ## Train PPO on como and on merge, and compare it with the plan, a rule and the bound
	$(BIN)/ctm-gym train $(TASK) --perturb noise=0.2 --out runs/demo/ppo --overwrite
	$(BIN)/ctm-gym benchmark $(TASK) --perturb noise=0,0.1,0.2,0.3 --workers 2 \
		--policy uncontrolled --policy open-loop --policy open-loop-released \
		--policy runs/demo/ppo --out runs/demo/benchmark --overwrite
	$(BIN)/ctm-gym train merge --perturb noise=0.1 --out runs/demo/merge-ppo --overwrite
	$(BIN)/ctm-gym benchmark merge --perturb noise=0.1 --workers 2 \
		--policy uncontrolled --policy open-loop-released --policy pi-alinea \
		--policy runs/demo/merge-ppo --out runs/demo/merge --overwrite

docs: install  ## Build the manual into build/docs, offline. A broken link is an error
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs
	@echo "The manual is build/docs/index.html."

test: install  ## Lint, check the layers and the types, and run the tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test-slow: install  ## The checks that take minutes
	$(BIN)/pytest -m slow

test-lowest:  ## Install the lowest versions that pyproject.toml allows, and run a short test on them
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
		extras = p["optional-dependencies"]; \
		print(*(r.split(",")[0].replace(">=", "==") for r in p["dependencies"] + extras["dask"] + extras["pettingzoo"]), sep="\n")' \
		> .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --requirement .venv-lowest/lowest.txt pytest .
	.venv-lowest/bin/pytest -W default -p no:cacheprovider tests/test_installation.py

speed: install  ## Time this project beside its peers; about a quarter of an hour on an idle machine
	$(BIN)/pip install --constraint constraints.txt --editable '.[speed]'
	$(BIN)/python speed/stepping.py --i80 "$(I80)"
	$(BIN)/python speed/scaling.py --i80 "$(I80)"
	$(BIN)/python speed/gradients.py --i80 "$(I80)"
	$(BIN)/python speed/studies.py
	$(BIN)/python speed/tables.py
	$(BIN)/python speed/solver.py --i80 "$(I80)"

format: install
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ctm-gym needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --constraint constraints.txt --editable '.[dev]'
	touch $@
