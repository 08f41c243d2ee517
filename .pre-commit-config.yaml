# Run `pip install -e ".[dev]"` and then `pre-commit install`. The hooks use that environment's ruff and mypy,
# so they check what .ci/run does.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^xalloc/
        pass_filenames: false
