name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  nox:
    runs-on: ${{ matrix.system || 'ubuntu-latest' }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", sessions: "lint types docs bare" }
          - { python: "3.11", sessions: "tests" }
          - { python: "3.11", sessions: "oldest" }
          - { python: "3.13", sessions: "tests" }
          - { python: "3.12", sessions: "dpnp" }
          - { python: "3.13", sessions: "quick", system: macos-latest }
          - { python: "3.13", sessions: "quick", system: windows-latest }
          - { python: "3.13", sessions: "quick", system: ubuntu-24.04-arm }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install nox
      - run: python -m nox -s ${{ matrix.sessions }}
