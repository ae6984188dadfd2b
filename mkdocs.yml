site_name: polysa_jax
site_description: Decide, sample and optimise linear constraints over the reals, thousands at a time, with checked answers.

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - index.md
  - how-it-works.md
  - Getting started:
      - start/batches.md
      - start/ensembles.md
      - start/jupyter.md
      - switching.md
  - Guide:
      - modelling.md
      - parameters.md
      - optima.md
      - queries.md
      - methods.md
      - formats.md
      - sweeps.md
      - traced.md
      - guarantees.md
      - proofs.md
  - Reference:
      - reference/modelling.md
      - reference/solving.md
      - reference/queries.md
      - reference/experiments.md
      - reference/files-and-plots.md
      - reference/traced.md
      - reference/kernels.md
  - Background:
      - benchmarks.md
      - papers.md
      - architecture.md

hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
