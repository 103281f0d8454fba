site_name: cqest
site_description: Count and sample the answers of a SQL join without running it
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [scripts/mkdocs_hooks.py]
watch: [README.md, CONTRIBUTING.md, cqest]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site loads nothing from the network.
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light }
extra:
  generator: false
extra_css: [docs/site.css]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.betterem: { smart_enable: all }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            separate_signature: true
            line_length: 100
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# The hooks keep each page at its path in the repository.
nav:
  - Overview: README.md
  - docs/tutorial.md
  - docs/recipes.md
  - docs/glossary.md
  - Reference:
      - docs/api.md
      - docs/sql.md
      - docs/aggregates.md
      - docs/indexes.md
      - docs/connection.md
      - docs/large-data.md
      - docs/spark.md
      - docs/sql-functions.md
      - docs/cli.md
      - docs/optimizers.md
      - docs/automata.md
      - docs/performance.md
      - docs/versions.md
  - Theory:
      - docs/guarantee.md
      - docs/fpras.md
      - docs/steering.md
      - docs/in-engine.md
      - docs/paper.md
  - Development:
      - CONTRIBUTING.md
      - docs/architecture.md
      - docs/pushdown.md
      - benchmarks/README.md
      - benchmarks/results.md
      - datasets/README.md
