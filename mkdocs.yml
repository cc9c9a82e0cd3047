site_name: follijax
site_description: Differentiable models of ovarian follicle growth, in JAX
strict: true
use_directory_urls: false
exclude_docs: hooks.py
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false }

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [] }
  - toc: { permalink: true, toc_depth: 3 }

nav:
  - index.md
  - Guides: [study.md, own-model.md, trials.md]
  - Topics: [data.md, models.md, fitting.md, densities.md, sweeps.md]
  - Notebooks:
      - notebooks/1-fit-a-cow.md
      - notebooks/2-gradients.md
      - notebooks/3-initial-maturities.md
      - notebooks/4-paper-figures.md
      - notebooks/5-a-study.md
      - notebooks/6-ovsynch.md
  - Reference: [reference.md, python.md, commands.md, formats.md, datasets.md, performance.md, architecture.md]
