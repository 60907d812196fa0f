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
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            docstring_section_style: list
nav:
  - index.md
  - Guides:
      - guides/first-analysis.md
      - guides/trial.md
      - guides/observational.md
      - guides/panels.md
      - guides/fields.md
      - guides/cluster.md
  - Methods and validation:
      - methods/med.md
      - methods/med-adjusted.md
      - methods/validation.md
      - methods/paper.md
      - methods/score-test.md
      - methods/score-validation.md
      - methods/estimate.md
      - methods/estimate-validation.md
      - methods/estimate-studies.md
      - methods/cohorts.md
      - methods/performance.md
  - Reference:
      - reference/files.md
      - reference/data.md
      - reference/ehr.md
      - reference/trials.md
      - reference/settings.md
      - reference/score-test.md
      - reference/estimate.md
      - reference/screens.md
      - reference/results.md
      - reference/scaling.md
      - reference/api.md
      - reference/command.md
      - reference/from-r.md
  - contributing.md
