site_name: jaxll
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - models.md
  - walls.md
  - schemes.md
  - estimating.md
  - fitting.md
  - simulated.md
  - devices.md
  - checking.md
  - performance.md
  - diffrax.md
  - limits.md
  - mathematics.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
