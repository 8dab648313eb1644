site_name: d2p2-tune
site_description: Find the best accuracy at every privacy budget
site_dir: build/site
use_directory_urls: false  # so that the pages open straight from the disk
hooks: [docs/site_hooks.py]
exclude_docs: |
  site_hooks.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, examples/README.md]

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Glossary: glossary.md
      - Examples: examples/README.md
  - Use:
      - sweep-files.md
      - data.md
      - problems.md
      - pretrained.md
      - fit.md
      - search.md
      - dashboards.md
      - clusters.md
      - privacy.md
      - performance.md
      - opacus.md
      - api.md
  - Results:
      - benchmarks.md
      - paper.md
  - Develop:
      - CONTRIBUTING.md
      - architecture.md

theme:
  name: material
  font: false  # the site asks no other host for anything
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      # The manual's `console` blocks hold commands, with no prompt or output.
      extend_pygments_lang: [{name: console, lang: sh}]
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # Keeps letters such as ε in anchors, as forges do.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
