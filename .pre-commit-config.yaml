# Uses the tools of the active environment: pip install -e ".[dev]" pre-commit
repos:
  - repo: local
    hooks:
      - {id: ruff-check, name: ruff check, entry: ruff check --fix, language: system, types_or: [python, pyi]}
      - {id: ruff-format, name: ruff format, entry: ruff format, language: system, types_or: [python, pyi]}
      - {id: layers, name: import layers, entry: lint-imports, language: system, types: [python], pass_filenames: false}
