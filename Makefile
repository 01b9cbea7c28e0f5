export PATH := $(CURDIR)/.venv/bin:$(PATH)

# The environment holds absolute paths, so the stamp's name depends on the checkout's location too.
ENVIRONMENT_KEY := $(firstword $(shell { pwd -P; cat environment.yml requirements/runtime.txt; } | cksum))
ENVIRONMENT := .venv/complete-$(ENVIRONMENT_KEY)
# The pins are complete. Reinstalling all of them repairs an interrupted installation.
INSTALL := .venv/bin/uv pip install --no-deps --reinstall --compile-bytecode --quiet
PYTEST := PYTHONDONTWRITEBYTECODE=1 pytest -q -p no:cacheprovider
ON_ALL_CORES := -n auto --maxprocesses 8 --dist worksteal
TESTS_OF_GMSH := tests/mesher tests/readers/test_msh*.py tests/io/test_reading.py \
    tests/io/test_data.py tests/io/test_repair.py

.PHONY: demo test test-all docs lint check-install benchmark pins clean

demo: $(ENVIRONMENT)
	@mkdir -p out
	basix-pyramid solve meshes/housing.step --size 6 --tolerance 1e-4 --goal fluxes \
	    --dirichlet bore=80 --dirichlet 2=20 --dirichlet 10=20 \
	    --output out/housing.vtu --plot out/housing.png --cut y=8 --zoom 24,46,8,24

test: .venv/dev
	$(PYTEST) $(ON_ALL_CORES) -m "not slow"

# The tests that start several ranks come second, when their kernels are compiled. The last run
# repeats some tests with gmsh 4.
test-all: .venv/dev .venv/gmsh4/complete
	$(PYTEST) $(ON_ALL_CORES) -m "not mpiexec"
	$(PYTEST) -m mpiexec
	PYTHONPATH="$$(echo "$$PWD"/.venv/gmsh4/lib/python*/site-packages)" LD_LIBRARY_PATH="$$PWD/.venv/lib" \
	    $(PYTEST) $(ON_ALL_CORES) -m "not mpiexec" $(TESTS_OF_GMSH)

docs: .venv/docs
	python docs/site/build.py out/docs

lint: .venv/dev
	ruff check .
	ruff format --check .
	mypy

check-install: $(ENVIRONMENT)
	scripts/check-install

benchmark: .venv/dev .venv/peers/benchmark
	python benchmarks/run.py --peers .venv/peers/bin/python $(ARGS)

$(ENVIRONMENT):
	@scripts/create-environment .venv
	@touch $@

.venv/dev: requirements/dev.txt $(ENVIRONMENT)
	$(INSTALL) --python .venv -r $<
	@touch $@

.venv/docs: requirements/docs.txt .venv/dev
	$(INSTALL) --python .venv -r $<
	@touch $@

.venv/gmsh4/complete: $(ENVIRONMENT)
	$(INSTALL) --python .venv --prefix .venv/gmsh4 gmsh==4.15.2
	@touch $@

.venv/peers/benchmark: requirements/benchmark.txt $(ENVIRONMENT)
	uv venv --quiet --clear --python .venv/bin/python .venv/peers
	$(INSTALL) --python .venv/peers -r $<
	@touch $@

PIN := uv pip compile --quiet --no-header --no-annotate --upgrade
# conda-forge provides these, in the versions that its DOLFINx was built for.
FROM_CONDA := $(addprefix --no-emit-package=,cffi fenics-basix fenics-ufl numpy pycparser)
pins: $(ENVIRONMENT)
	$(PIN) $(FROM_CONDA) pyproject.toml --extra tools -o requirements/runtime.txt
	$(PIN) $(FROM_CONDA) --group dev -c requirements/runtime.txt -o requirements/dev.txt
	$(PIN) $(FROM_CONDA) --group docs -c requirements/runtime.txt -c requirements/dev.txt \
	    -o requirements/docs.txt
	$(PIN) --group benchmark -o requirements/benchmark.txt

clean:
	rm -rf .venv out dist
