site_name: conformal-monitor
site_description: Conformal prediction for deployed classifiers, audited and repaired in MLflow.
site_dir: build/site
strict: true
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: white
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: black

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.escapeall
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Quick start: quickstart.md
  - Concepts:
      - concepts/guarantees.md
      - concepts/detection.md
      - concepts/windows.md
      - concepts/recalibration.md
      - concepts/incomplete-labels.md
      - concepts/glossary.md
  - Guides:
      - guides/backtest.md
      - guides/plan.md
      - guides/register.md
      - guides/serve.md
      - guides/audit.md
      - guides/labels.md
      - guides/schedule.md
      - guides/alerts.md
      - guides/repair.md
      - guides/reports.md
      - guides/diagnose.md
      - guides/export.md
      - guides/platforms.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - reference/options.md
      - reference/inputs.md
      - reference/outputs.md
      - reference/storage.md
      - reference/limits.md
  - benchmarks.md
  - architecture.md
