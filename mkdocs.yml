site_name: jaxneuron
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Getting started: index.md
  - Which model: choosing.md
  - Models: models.md
  - Simulation: simulation.md
  - Analysis: analysis.md
  - Calibration: calibration.md
  - Your own detailed model: references.md
  - Networks: networks.md
  - Files: files.md
  - Speed and devices: speed.md
  - Extending: extending.md
  - Architecture: architecture.md
  - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            heading_level: 2
            docstring_options:
              warn_missing_types: false
exclude_docs: make_figures.py
