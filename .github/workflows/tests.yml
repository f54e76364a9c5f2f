name: Tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  all-checks:
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: .ci/run

  platforms:
    if: github.event_name != 'schedule'
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install ".[test,small-peers]"
      - run: python -P -m pytest

  # Our compiler uses Numba's internals, so a change there should show before its release does.
  weekly:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    strategy:
      fail-fast: false
      matrix:
        numba: [supported, next]
    runs-on: ubuntu-latest
    timeout-minutes: 120
    env:
      TREEKKT_FRESH_SEEDS: "1"
      TREEKKT_EXAMPLES: "100"
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.14"
      - name: Lift the upper limit on Numba
        if: matrix.numba == 'next'
        run: |
          sed -i -E 's/^(_OLDEST_NUMBA.*), \([0-9, ]+\)$/\1, (99, 0)/' treekkt/runtime/compiler/toolchain.py
          sed -i -E 's/"(numba>=[0-9.]+),<[0-9.]+"/"\1,<99.0"/' pyproject.toml
          python -m pip install --pre numba
      - run: python -m pip install ".[test,small-peers]"
      - run: python -P -m pytest
