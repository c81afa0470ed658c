site_name: bayesnuis
use_directory_urls: false
strict: true
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__
validation:
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_"]
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - from-r.md
  - Plan: [choosing.md, power.md, simulation.md]
  - Randomise: [randomisation.md]
  - Analyse:
      - data.md
      - files.md
      - cluster-trials.md
      - time-to-event.md
      - lost-outcomes.md
      - stepped-wedge.md
      - mixed-models-and-gee.md
      - pairwise.md
      - interference.md
      - lago.md
      - command-line.md
  - Check: [checking.md, nuisance-models.md]
  - Report: [reporting.md]
  - Evidence: [validation.md, performance.md]
  - Reference: [api.md, architecture.md]
