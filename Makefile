# Each target sets up what it needs; see .ci/in-env. Choose an interpreter with PYTHON=...

RANKS ?= 3
MARKS ?= not slow
PYTEST := -m pytest -q -x -m "$(MARKS)" $(PYTEST_ARGS)
# Waiting ranks of MPICH then sleep instead of spinning, which matters with more ranks than cores.
THROTTLE := MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=20

# `make test` runs these on several ranks too. All tests would take it beyond ten minutes.
ABOUT_RANKS := tests/parallel tests/test_docs.py tests/test_problem.py tests/test_resources.py

# `make test-bounds` runs these, which reach every kernel. Each kind of fit must be compiled anew.
ABOUT_KERNELS := tests/jit/test_bounds.py tests/jit/test_language.py tests/jit/test_shapes.py \
	tests/algebra tests/fit/test_dense.py tests/tracing tests/certificate/test_wells.py \
	tests/recovery/test_polynomials.py tests/recovery/test_bad_vertices.py

# Correct input gives no warning.
STRICT := PYTHONWARNINGS=error::RuntimeWarning

.PHONY: demo demos pictures docs test test-serial test-slow test-parallel test-parallel-rest test-bounds test-debian lint bench image clean

demo:
	@.ci/in-env demos python3 demos/quickstart.py

demos:
	@for demo in demos/*.py; do $(STRICT) .ci/in-env demos python3 $$demo || exit; done

# The gallery shows these, so building the site runs no demo.
pictures:
	RTRECOVER_RESULTS=build/pictures $(MAKE) demos
	cp build/pictures/*.png docs/images

# The source is the whole repository; see docs/conf.py. Any warning is an error.
docs:
	.ci/in-env docs python3 -m sphinx -q -W --keep-going -E -c docs -d build/doctrees . build/docs
	@echo "Open build/docs/index.html"

test: test-serial
	$(MAKE) test-parallel PYTEST_ARGS="$(PYTEST_ARGS) $(ABOUT_RANKS)"

test-serial:
	OMP_NUM_THREADS=1 .ci/in-env test python3 $(PYTEST) -n 2 --dist loadfile

test-slow:
	$(MAKE) test-serial MARKS=slow

test-parallel:
	$(THROTTLE) .ci/in-env test mpiexec -n $(RANKS) python3 -m mpi4py $(PYTEST)

test-parallel-rest:
	$(MAKE) test-parallel PYTEST_ARGS="$(PYTEST_ARGS) $(addprefix --ignore=,$(ABOUT_RANKS))"

test-bounds:
	NUMBA_BOUNDSCHECK=1 $(MAKE) test-serial PYTEST_ARGS="$(PYTEST_ARGS) $(ABOUT_KERNELS)"

test-debian:
	.ci/in-debian python3 $(PYTEST)
	.ci/in-debian mpiexec -n $(RANKS) python3 -m mpi4py $(PYTEST)

lint:
	.ci/in-env lint python3 -m ruff check
	.ci/in-env lint python3 -m ruff format --check
	.ci/in-env lint python3 -m mypy

BENCH ?= solver spe10 checks conservative enclosure tolerance wells shapes curved estimates tracing speed compiling scaling growth halo cost accuracy gradient orders paper_tables corner counterexamples
bench:
	@for name in $(BENCH); do $(STRICT) .ci/in-env bench python3 -m benchmarks.$$name || exit; done

image:
	docker/build-and-try

clean:
	rm -rf .venv* build dist results *.egg-info .mypy_cache .ruff_cache
