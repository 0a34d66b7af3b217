site_name: bilevel
site_description: Gradient-based bi-level optimisation for PyTorch
site_dir: out/site
strict: true

nav:  # The README is the home page. A page that is not listed comes last.
  - Tutorial: tutorial.md
  - concepts.md
  - Guides:
      - problems.md
      - solvers.md
      - training-runs.md
      - mixtures.md
      - troubleshooting.md
      - examples.md
      - experiments.md
      - barfi.md
  - results.md
  - Reference:
      - bilevel: reference/bilevel.md
      - rl_tasks: reference/rl_tasks.md
      - reference/solvers.md
      - reference/optimisers.md
      - reference/config.md
      - reference/commands.md
      - reference/benchmark.md
  - architecture.md

exclude_docs: /hooks/
hooks: [docs/hooks/pages.py, docs/hooks/reference.py]
watch: [README.md]
validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # the reader's own fonts: the site loads nothing from the network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark mode}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light mode}
extra_css: [assets/manual.css]
extra:
  generator: false
  polyfills:  # scripts that run before the theme's
    - assets/iframe-worker.js  # by this name, it replaces one that would be downloaded
    - assets/search-terms.js

markdown_extensions:
  - attr_list
  - pymdownx.betterem: {smart_enable: all}  # the star in params* starts no italics
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as git hosts do

plugins:
  - offline
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)|&[lg]t;'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            preload_modules: [solvers]
            separate_signature: true
            show_attribute_values: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true
