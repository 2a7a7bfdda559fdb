site_name: meetcuda
site_dir: build/site
use_directory_urls: false  # so that the site opens from disk
strict: true
hooks: [docs/tools/hooks.py]
exclude_docs: tools/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc: { permalink: true }
plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], custom_mathjax_url: " ", execute: true, allow_errors: false, cache: false }
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
nav:
  - index.md
  - model.md
  - interface.md
  - experiments.md
  - own-trials.md
  - trials-reference.md
  - fitting.md
  - anticipation.md
  - simulator.md
  - Tutorials: [tutorials/experiment.ipynb, tutorials/paradigm.ipynb]
  - long-runs.md
  - scorecard.md
  - performance.md
  - cuda.md
  - kernels.md
  - architecture.md
  - reference.md
