site_name: jaxll
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
hooks:
  - notebooks/gallery.py
not_in_nav: notebooks/*
nav:
  - index.md
  - choosing.md
  - models.md
  - walls.md
  - estimating.md
  - long_run.md
  - derivatives.md
  - fitting.md
  - populations.md
  - posteriors.md
  - passage.md
  - simulated.md
  - notebooks/index.md
  - schemes.md
  - devices.md
  - checking.md
  - diffrax.md
  - performance.md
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
