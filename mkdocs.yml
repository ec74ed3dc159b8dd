site_name: epiplume
site_description: Uncertainty in epidemic and population models
use_directory_urls: false  # so that site/index.html can be opened as a file
exclude_docs: /tools/
hooks: [docs/tools/hooks.py]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is fetched from the network
  icon: {logo: material/chart-bell-curve-cumulative}
  palette: {primary: custom, accent: custom}
  features: [content.code.copy, navigation.footer, navigation.tabs, navigation.top, search.highlight]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/tools/live_docstrings.py]
            docstring_section_style: list
            heading_level: 1
            separate_signature: true
            line_length: 90
            show_bases: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}

nav:
  - Start:
      - Start here: index.md
      - From deSolve, odin, pomp or Stan: coming-from.md
      - The live page: explore.md
      - Changelog: changelog.md
  - Tutorials:
      - A first forecast: tutorial-forecast.md
      - R_t from a surveillance file: tutorial-rt.md
      - Comparing and optimising policies: tutorial-policies.md
      - A small stochastic outbreak: tutorial-stochastic.md
      - A backtest: tutorial-backtest.md
  - Gallery: gallery.md
  - Guides:
      - Which kind of uncertainty: uncertainty.md
      - Which interval: intervals.md
      - Which solver: solvers.md
      - Stochastic models: stochastic.md
      - Events and delays: events.md
      - Decisions: decisions.md
      - Backtests: backtests.md
      - Forecast hubs: hubs.md
      - SBML: sbml.md
      - Clusters: clusters.md
  - Reference:
      - The model language: language.md
      - Commands: commands.md
      - Python: python.md
      - Data files: data.md
      - Output files: outputs.md
      - Limits: limits.md
  - API:
      - Overview: api.md  # hooks.py adds a page for each public name
  - Background:
      - Methods: methods.md
      - Performance: performance.md
      - Published studies redone: studies.md
      - Architecture: architecture.md
      - Contributing: contributing.md
