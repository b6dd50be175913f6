# Read by Zensical, in `make docs`.
site_name: eh-aoi-env
docs_dir: build/docs  # Filled by docs/gather.py.
site_dir: build/site
use_directory_urls: false  # So that the pages also open straight from the disk.
extra_css: [site.css]

theme:
  font: false
  features: [content.code.copy, navigation.sections]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/installed]  # Only an installed copy has the folders under one name.
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            extensions: [docs/keywords.py]
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start: index.md
  - Tutorials:
      - tutorials/first-agent.md
      - tutorials/your-learner.md
      - tutorials/your-system.md
      - tutorials/many-sensors.md
  - The model:
      - problem.md
      - glossary.md
      - environments.md
      - processes.md
      - trace-files.md
      - classic.md
      - systems.md
  - Your agent:
      - scoring.md
      - learning.md
      - libraries.md
      - benchmark.md
      - sweeps.md
  - Baselines and bounds:
      - baselines.md
      - bounds.md
      - networks.md
      - paper.md
      - results.md
  - The project:
      - performance.md
      - development.md
  - API:
      - api/environments.md
      - api/systems.md
      - api/agents.md
      - api/baselines.md
      - api/experiments.md
