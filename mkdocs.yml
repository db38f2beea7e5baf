site_name: pyome
site_description: Regression under orderings and other constraints, solved by maximum entropy
# The pages stay where a reader of the repository looks for them. The hook gathers them.
docs_dir: docs/site
site_dir: build/site
hooks: [docs/site/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__
# So that the links also work from a folder. The search needs a server.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false # The default fonts come from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [style.css]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [] }
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            inherited_members: true
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - From R and statsmodels: docs/from-r.md
  - How-to guides:
      - docs/models.md
      - docs/constraints.md
      - docs/constrained-inference.md
      - docs/inference.md
      - docs/smooths.md
      - docs/grouped-data.md
      - docs/doses.md
      - docs/tariffs.md
      - docs/model-checks.md
      - docs/separation.md
      - docs/data.md
      - docs/files.md
      - docs/partitions.md
      - docs/scikit-learn.md
      - docs/custom.md
      - docs/teaching.md
      - solvers.md
      - docs/standalone.md
      - models/README.md
  - The method:
      - docs/formulation.md
      - docs/gme.md
      - docs/simulation.md
      - docs/performance.md
  - Reference:
      - docs/glossary.md
      - docs/api.md
      - reference/models.md
      - reference/fit.md
      - reference/functions.md
      - reference/errors.md
      - docs/command-line.md
      - docs/solver-reference.md
      - docs/installing.md
      - models/data/README.md
  - Working on pyome:
      - CONTRIBUTING.md
      - docs/architecture.md
