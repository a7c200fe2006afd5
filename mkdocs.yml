site_name: ccrm
site_description: Regressions whose slopes differ across people and take a few distinct values
use_directory_urls: false
exclude_docs: "*.py\n__pycache__"

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

nav:
  - Tutorial: index.md
  - Guide:
      - choosing.md
      - types.md
      - comparing.md
      - bounds.md
      - intervals.md
      - using-a-fit.md
      - instruments.md
      - panels.md
      - effects.md
      - families.md
      - many-slopes.md
      - output.md
  - Going further:
      - wages.md
      - data.md
      - several-slopes.md
      - many-fits.md
      - simulation.md
      - identification.md
      - own-family.md
      - workbench.md
  - Reference:
      - interface.md
      - diagnostics.md
      - rivals.md
      - method.md
      - method-optimal.md
      - method-likelihood.md
      - method-effects.md
      - method-intervals.md
      - method-bounds.md
      - other-packages.md
      - api.md
  - Evidence:
      - accuracy.md
      - accuracy-gmm.md
      - accuracy-likelihood.md
      - accuracy-panels.md
      - accuracy-bounds.md
      - accuracy-verdicts.md
      - paper-tables.md
      - performance.md

validation:
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - docs.mathml:MathML

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            separate_signature: true
            heading_level: 3
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
