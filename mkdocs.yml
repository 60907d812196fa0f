site_name: xmed
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - mkdocs-click
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            docstring_section_style: list
nav:
  - index.md
  - tutorial.md
  - Guides:
      - files.md
      - data.md
      - ehr.md
      - trials.md
      - choosing.md
      - score-test.md
      - results.md
      - scaling.md
  - Evidence:
      - method.md
      - validation.md
      - paper.md
      - performance.md
  - Reference:
      - api.md
      - command.md
      - from-r.md
      - contributing.md
