site_name: ccrm
site_description: Regressions whose slopes differ across people and take a few distinct values
use_directory_urls: false
exclude_docs: "*.py\n__pycache__"

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

nav:
  - Tutorial: index.md
  - Guides:
      - choosing.md
      - types.md
      - families.md
      - panels.md
      - effects.md
      - intervals.md
      - comparing.md
      - using-a-fit.md
      - several-slopes.md
      - many-slopes.md
      - data.md
      - output.md
      - simulation.md
      - workbench.md
      - wages.md
  - Reference:
      - interface.md
      - diagnostics.md
      - method.md
      - r-package.md
      - api.md
  - Evidence:
      - accuracy.md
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
