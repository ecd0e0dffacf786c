site_name: hglm
theme:
  name: readthedocs
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - Worked analyses:
      - trial.md
      - zeros.md
      - ratings.md
      - survival.md
      - meta-analysis.md
      - field.md
  - coming-from.md
  - Models:
      - formulas.md
      - data.md
      - families.md
      - structures.md
      - methods.md
  - Results:
      - intervals.md
      - prediction.md
      - means.md
      - analysis.md
      - reports.md
  - Further:
      - h-likelihood.md
      - exact-confidence.md
      - generic.md
      - neural.md
      - dask.md
      - scikit-learn.md
  - Reference:
      - limits.md
      - benchmark.md
      - api.md
      - architecture.md
