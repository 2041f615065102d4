# `python3 run.py docs` builds the manual into out/site. The home page is the README.
site_name: jhomog
site_description: Learn the effective conductivity of a fine-grained medium from point readings.
site_dir: out/site
strict: true
hooks: [docs/site/hooks.py]
exclude_docs: |
  site/*.py
  __pycache__/
extra_css: [site/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Tasks:
      - Stating the specimen: specimen.md
      - What a sensor reads: sensors.md
      - Readings over time: time.md
      - Bands, warnings and planning: trust.md
      - How to choose: choosing.md
      - Working in Python: python.md
      - Training in JAX: training.md
      - Adding a term or a sensor: extending.md
  - The method:
      - The model and the fit: method.md
      - From the paper to the code: paper.md
      - Numerics: numerics.md
      - The paper's examples: results/README.md
      - Benchmarks: benchmarks.md
  - Reference:
      - Commands: commands.md
      - Files: files.md
      - Python:
          - Overview: reference/README.md
          - Problems: reference/problems.md
          - Fitting: reference/fitting.md
          - Known media: reference/media.md
          - Examples: reference/examples.md
          - The trainer: reference/trainer.md
          - Recipes: reference/recipes.md
          - The parts of the PINN: reference/pinn.md
          - Errors and warnings: reference/errors.md
      - Glossary: glossary.md
      - Contributing: contributing.md

theme:
  name: readthedocs
  highlightjs: false  # The site loads nothing from other hosts.
  navigation_depth: 3

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }  # The anchors are GitHub's.

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            heading_level: 2
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
