site_name: chordnet
strict: true
use_directory_urls: false
exclude_docs: |
  node_modules/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false

nav:
  - index.md
  - Using it:
      - usage.md
      - form.md
      - labelling.md
      - live.md
      - formats.md
      - export.md
      - model-card.md
  - Training:
      - training.md
      - data.md
      - synthesis.md
      - clusters.md
      - tutorials/python.md
      - tutorials/own-parts.md
  - Method and results:
      - method.md
      - systems.md
      - language-models.md
      - hmm.md
  - Reference:
      - configuration.md
      - api.md
      - architecture.md

markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension  # equations become MathML, so the site loads nothing from elsewhere
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
