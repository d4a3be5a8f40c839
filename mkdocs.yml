site_name: gateclosure
site_description: Agent-based simulation of ISO electricity markets
strict: true
use_directory_urls: false # so that the site also opens from a folder
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false # it would be fetched from elsewhere
  features: [content.code.copy, navigation.footer, navigation.tabs]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search

nav:
  - Start:
      - index.md
      - tutorial.md
      - glossary.md
      - limits.md
  - Guides:
      - guide/run.md
      - guide/your-data.md
      - guide/designs.md
      - guide/agents.md
      - guide/settlement.md
      - guide/compare.md
      - guide/experiments.md
      - guide/backtest.md
      - guide/revenue-and-adequacy.md
      - guide/learning.md
      - guide/publish.md
  - Reference:
      - Python:
          - Cases: reference/api-cases.md
          - Designs and rules: reference/api-designs.md
          - Runs and studies: reference/api-runs.md
          - Agents and policies: reference/api-agents.md
          - Plots and testing: reference/api-tools.md
      - Files:
          - Case folders: reference/cases.md
          - Series and vintages: reference/series.md
          - Importers: reference/importers.md
          - RTS-GMLC: reference/rts-gmlc-reader.md
          - Results: reference/results.md
      - The market:
          - Market rules: reference/market-rules.md
          - Offers and bids: reference/offer-rules.md
          - The formulation: reference/formulation.md
          - Pricing and uplift: reference/pricing-and-settlement.md
          - Settlement rules: reference/settlement-rules.md
      - Built in:
          - us-iso: reference/us-iso.md
          - CAISO's designs: reference/caiso.md
          - high-wind: reference/high-wind.md
          - seven-zone: reference/seven-zone.md
      - Study methods: reference/study-methods.md
  - Findings:
      - findings/answer.md
      - findings/studies.md
      - findings/operation.md
      - findings/validation.md
      - findings/new-york.md
      - findings/performance.md
  - architecture.md
