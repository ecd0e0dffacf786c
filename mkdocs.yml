site_name: hglm
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network; Pygments colours the code as the site is built
  sticky_navigation: false  # it would scroll the search box out of sight
extra_css:
  - manual.css
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            extensions: [docs/shared_parameters.py]
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - tutorial.md
  - coming-from.md
  - Worked analyses:
      - trial.md
      - crossed.md
      - zeros.md
      - ratings.md
      - survival.md
      - league-table.md
      - meta-analysis.md
      - field.md
  - Writing and fitting a model:
      - formulas.md
      - data.md
      - families.md
      - structures.md
      - frailty.md
      - methods.md
      - limits.md
  - Using the fit:
      - intervals.md
      - prediction.md
      - means.md
      - analysis.md
      - reports.md
  - Going further:
      - h-likelihood.md
      - exact-confidence.md
      - generic.md
      - neural.md
      - dask.md
      - scikit-learn.md
  - Reference:
      - validation.md
      - api.md
      - architecture.md
