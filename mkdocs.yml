site_name: ekf_jax
theme:
  name: material
  font: false
nav:
  - index.md
  - tutorial.md
  - terms.md
  - Research:
      - studies.md
      - guides/publishing.md
      - extending.md
      - bayes.md
      - late.md
      - guides/bandit.md
      - paper.md
  - Inside a model:
      - composition.md
      - layers.md
      - guides/meta-learning.md
      - guides/gated-layer.md
      - guides/learnt-prior.md
  - Real data:
      - data.md
      - learners.md
      - auto.md
      - sparse.md
      - guides/football.md
  - performance.md
  - gpu.md
  - measurements.md
  - reference.md
  - formats.md
  - changelog.md
  - contributing.md
  - internals.md
hooks:
  - docs/hooks.py
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
