site_name: gds_array
use_directory_urls: false
theme:
  name: material
  font: false
nav:
  - Getting started: index.md
  - Guides:
      - Monte Carlo: monte-carlo.md
      - Ensemble filters: filters.md
      - Statistics and risk: statistics.md
      - Quantisation: quantisation.md
      - Machine learning: machine-learning.md
      - Matrix theory: matrix-theory.md
      - Many machines: clusters.md
  - Mathematics: mathematics.md
  - The paper: paper.md
  - Backends and limits: backends.md
  - On a GPU: gpu.md
  - Rounding: rounding.md
  - Reproducibility: reproducibility.md
  - Performance: performance.md
  - All measurements: measurements.md
  - Reference: reference.md
  - Contributing: contributing.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_overloads: false
            show_bases: false
