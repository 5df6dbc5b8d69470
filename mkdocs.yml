site_name: unfringe
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options:
              warnings: false
nav:
  - index.md
  - Tutorials:
      - radio.md
      - optical.md
      - coming-from-clean.md
  - More kinds of data:
      - calibration.md
      - polarisation.md
      - mosaics.md
      - lines.md
      - single-dish.md
      - optical-fits.md
      - optical-lines.md
      - stars.md
      - arrays.md
  - Reference:
      - verdict.md
      - methods.md
      - api.md
      - reference.md
      - formats.md
      - handover.md
      - notation.md
      - architecture.md
      - solvers.md
  - Figures:
      - benchmarks.md
      - benchmarks-optical.md
      - benchmarks-sources.md
      - papers.md
