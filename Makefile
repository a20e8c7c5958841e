PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SYSTEM_PACKAGES := build-essential libsuitesparse-dev libopenblas-dev

.PHONY: demo test lint

demo: $(VENV)/.installed
	rm -rf demo/bids demo/out
	$(BIN)/bids-bayesglm-simulate demo/bids --runs 1 --structures left
	$(BIN)/bids-bayesglm demo/bids demo/out participant --contrast 'difference=A - B' --n-draws 500
	$(BIN)/bids-bayesglm demo/bids demo/out group --n-draws 500

test: lint
	$(BIN)/pytest --numprocesses auto --dist loadfile

lint: $(VENV)/.test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# CHOLMOD is built against system libraries. Where they cannot be had, the app runs on SuperLU.
$(VENV)/.installed: pyproject.toml
	-@if command -v apt-get >/dev/null && ! dpkg -s $(SYSTEM_PACKAGES) >/dev/null 2>&1; then \
		root=$$([ "$$(id -u)" = 0 ] || echo sudo -n); \
		$$root apt-get update -qq && $$root apt-get install -y -qq $(SYSTEM_PACKAGES); \
	fi
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable '.[cholmod]' || { \
		echo 'CHOLMOD could not be built (it needs $(SYSTEM_PACKAGES)). Installing without it, which is slower.'; \
		$(BIN)/pip install --quiet --no-compile --editable .; }
	touch $@

$(VENV)/.test-tools: $(VENV)/.installed
	$(BIN)/pip install --quiet --no-compile --editable '.[test]'
	touch $@
