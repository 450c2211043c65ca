# Each target uses the active environment if it has DOLFINx, and otherwise makes .venv.
# With FRACLAP_BUILD=0.11, 0.10 or wheel it uses that build: see tools/setup.sh.
RUN = sh tools/run.sh
PYTEST = python -m pytest -q

.PHONY: demo test test-all soak lint docs paper bench bench-peers dist check-install check-docker versions
.NOTPARALLEL:

demo:
	@$(RUN) plot mpiexec -n 2 python demos/square_bump.py

# pytest-timeout ends a test that hangs; MPIEXEC_TIMEOUT ends a run that hangs between tests.
MPI = MPIEXEC_TIMEOUT=3000 $(RUN) test mpiexec
test:
	@$(RUN) test $(PYTEST) -n 2 -m "not slow"
	@$(MPI) -n 2 $(PYTEST) -m "(partition or drawn) and not slow"

# The quick suite, and then all that it leaves out.
test-all: test
	@$(RUN) test $(PYTEST) -n 2 -m slow --ignore tests/project
	@$(RUN) test $(PYTEST) -m slow tests/project
	@$(MPI) -n 2 $(PYTEST) -m "not (partition or drawn) or slow"
	@$(MPI) -n 3 $(PYTEST) -m partition
	@$(MPI) -n 4 $(PYTEST) -m crowd

# Random combinations of features with fresh seeds: make soak MINUTES=30 RANKS=2
MINUTES = 10
RANKS = 1
# SOAK=soak_systems draws systems of equations instead.
SOAK = soak
soak:
	@PYTHONPATH=tests$${PYTHONPATH:+:$$PYTHONPATH} $(RUN) test \
		mpiexec -n $(RANKS) python tests/combinations/$(SOAK).py --minutes $(MINUTES) $(ARGS)

lint:
	@$(RUN) test python -m ruff check .
	@$(RUN) test python -m ruff format --check .
	@$(RUN) test python -m mypy

# Always from scratch, so that a warning in a page that has not changed still counts.
docs:
	@rm -rf build/docs
	@$(RUN) docs python -m sphinx -q -W --keep-going -d build/docs/doctrees docs build/docs/html
	@echo "Open build/docs/html/index.html"

paper:
	@$(RUN) plot python -m benchmarks.paper

bench:
	@$(RUN) test python -m benchmarks.targets
	@$(RUN) test mpiexec -n 2 python -m benchmarks.targets
	@$(RUN) test python -m benchmarks.variety
	@$(RUN) test python -m benchmarks.accuracy
	@$(RUN) test python -m benchmarks.estimate
	@$(RUN) test python -m benchmarks.loads
	@$(RUN) test python -m benchmarks.ranks
	@$(RUN) test python -m benchmarks.equations
	@$(RUN) test mpiexec -n 2 python -m benchmarks.equations
	@$(RUN) test python -m benchmarks.markers
	@$(RUN) test python -m benchmarks.cardiac
	@$(RUN) test python -m benchmarks.ordinary
	@$(RUN) test python -m benchmarks.release
	@$(RUN) test python -m benchmarks.release --ranks 2 --only '^(cahn|allen|quasi).* 64|loads|all_'
	@$(RUN) test python -m benchmarks.parametric
	@$(RUN) test python -m benchmarks.fitting
	@$(RUN) test python -m benchmarks.priors
	@$(RUN) test python -m benchmarks.breakdown
	@$(RUN) test python -m benchmarks.growth

bench-peers:
	@sh tools/peers.sh "$(CURDIR)/.venv-mfem"
	@$(RUN) test python -m benchmarks.peers --mfem "$(CURDIR)/.venv-mfem"

dist:
	@$(RUN) test python -m build

check-install: dist
	@$(RUN) test sh tools/check_install.sh

check-docker:
	@sh tools/check_docker.sh

versions:
	@$(RUN) test python tools/versions.py
