site_name: Sunvane
site_dir: .cache/site
strict: true
use_directory_urls: false # so that the site also opens from a folder
theme:
  name: material
  font: false # it fetches nothing from other hosts
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [shared]
          options:
            docstring_options: { warn_missing_types: false }
            filters: ["!^_", "!^model_config$"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Start: [tutorial.md, getting-started.md, glossary.md]
  - Data in: [input.md, formats.md, market-input.md, weather-feeds.md]
  - Forecasts: [models.md, new-plants.md, combining.md, hard-days.md, desk.md, money.md, documents.md]
  - Quality: [verification.md, drift.md, accuracy.md, performance.md]
  - Running it: [dashboard.md, operations.md, deployment.md, archive.md, runbook.md, release-notes.md]
  - Reference: [configuration.md, python.md, api.md, topics.md, architecture.md]
