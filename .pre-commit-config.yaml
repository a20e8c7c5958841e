# make hooks installs these. They run the tools in .venv, so they need no network and agree with make lint.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^(bids_bayesglm/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: lint-imports
        name: imports point down the layers
        entry: .venv/bin/lint-imports
        language: system
        files: ^(bids_bayesglm/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: flag-tables
        name: tables of flags in docs/usage.md
        entry: .venv/bin/python docs/flag_tables.py
        language: system
        files: ^(bids_bayesglm/(settings/|cli/flags\.py)|docs/(usage\.md|flag_tables\.py))
        pass_filenames: false
      - id: reference-pages
        name: reference pages in docs
        entry: .venv/bin/python docs/reference_pages.py
        language: system
        files: ^(bids_bayesglm/(api|cli|outputs|pipeline/group|settings)/|docs/reference_pages\.py)
        pass_filenames: false
      - id: hadolint
        name: hadolint
        entry: .venv/bin/hadolint
        language: system
        files: ^Dockerfile$
