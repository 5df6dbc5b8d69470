site_name: unfringe
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
extra_css: [site.css]
markdown_extensions:
  - pymdownx.betterem: {smart_enable: all}  # the help has patterns such as DV*
plugins:
  - search
  - cyclopts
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
      - tutorials/jet.md
      - tutorials/disc.md
      - tutorials/line-cube.md
      - tutorials/companion.md
      - tutorials/star-field.md
  - Radio:
      - radio.md
      - coming-from-clean.md
      - calibration.md
      - polarisation.md
      - mosaics.md
      - lines.md
      - single-dish.md
      - large-data.md
      - handover.md
  - Optical, and arrays:
      - optical.md
      - optical-fits.md
      - optical-lines.md
      - stars.md
      - arrays.md
  - Trusting a result:
      - verdict.md
      - errors.md
  - Reference:
      - options.md
      - methods.md
      - api.md
      - reference.md
      - formats.md
      - notation.md
      - architecture.md
      - solvers.md
  - Figures:
      - benchmarks.md
      - benchmarks-optical.md
      - benchmarks-sources.md
      - papers.md
