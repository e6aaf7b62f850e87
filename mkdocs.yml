site_name: jaxmt
site_description: Multiple testing in JAX, with guarantees that hold under any dependence
site_dir: build/site
dev_addr: 127.0.0.1:8000
strict: true
use_directory_urls: false
exclude_docs: |
  site_hooks.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Overview: index.md
  - Tasks:
      - p-values.md
      - raw-data.md
      - signals.md
      - evidence.md
      - simulation.md
      - planning.md
      - trials.md
      - interim.md
      - gradients.md
  - Notebooks:
      - examples/choosing_by_simulation.md
      - examples/a_methods_paper.md
      - examples/designing_a_trial.md
      - examples/share_of_controls.md
      - examples/designing_by_gradients.md
      - examples/learning_weights.md
  - Reference:
      - choosing.md
      - files.md
      - jax.md
      - interface.md
      - formats.md
      - limits.md
  - Functions and classes:
      - reference/testing.md
      - reference/procedures.md
      - reference/studies.md
      - reference/models.md
      - reference/helpers.md
  - Background:
      - mathematics.md
      - error-rates.md
      - paper.md
      - benchmarks.md
      - CONTRIBUTING.md
      - jaxmt/datasets/NOTICE.md

theme:
  name: material
  font: false # it would be fetched
  features: [navigation.sections, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [site.css]
hooks: [docs/site_hooks.py]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 90
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
