site_name: xr_mstp
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - tutorial.md
  - reporting.md
  - inputs.md
  - model.md
  - extremes.md
  - validation.md
  - performance.md
  - exploring.md
  - figures.md
  - paper.md
  - saving.md
  - upgrading.md
  - api.md
  - contributing.md
exclude_docs: scripts/
extra_css: [css/site.css]
hooks: [docs/scripts/mathml.py]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]
