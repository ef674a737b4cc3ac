# The manual as a site. `make site` builds it into site/, and any broken link or unlisted page fails that.
site_name: ratesmith
strict: true
use_directory_urls: false # so that it also opens from a folder
theme: {name: readthedocs, highlightjs: false}
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorial: [tutorial.md]
  - How to:
      - start.md
      - data.md
      - claims.md
      - perils.md
      - home.md
      - commercial.md
      - premium.md
      - editor.md
      - exports.md
      - operating.md
      - months.md
      - monitoring.md
      - deploying.md
      - privacy.md
      - python.md
      - upgrading.md
  - Method:
      - tariff.md
      - adequacy.md
      - projection.md
      - layers.md
      - method.md
      - performance.md
      - glossary.md
  - Reference:
      - reference/config.md
      - reference/commands.md
      - reference/checks.md
      - reference/tables.md
      - tables.md
      - report.md
      - architecture.md
