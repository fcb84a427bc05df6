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
  - Guides:
      - guides/recognising.md
      - guides/lead-sheets.md
      - guides/labelling.md
      - guides/live.md
      - guides/training.md
      - guides/checking.md
      - guides/scarce-labels.md
      - guides/sweeps.md
      - guides/tracking.md
      - guides/public-data.md
      - guides/clusters.md
      - guides/synthesis.md
      - guides/export.md
      - guides/python.md
      - guides/own-parts.md
      - guides/recipes.md
  - Reference:
      - reference/configuration.md
      - reference/formats.md
      - reference/sheets.md
      - reference/exports.md
      - reference/api.md
      - reference/method.md
      - reference/hmm.md
      - reference/systems.md
      - reference/language-models.md
      - reference/form.md
      - reference/architecture.md
      - reference/glossary.md
      - reference/bibliography.md
  - Results:
      - results/index.md
      - results/model-card.md
      - results/training.md
      - results/scarce-labels.md
      - results/recipe-trials.md
      - results/check.md
      - results/decoder.md
      - results/systems.md
      - results/language-models.md
      - results/form.md
      - results/live.md
      - results/alignment.md
      - results/speed.md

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
