name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      # .ci/core fetches the newest Python with it.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      # The live view's test needs it, and the runner's image has it.
      - run: chromium --version
      # GATECLOSURE_DATA is unset, so the tests of real data are skipped.
      - run: .ci/run
