# This workflow passes actionlint, but has not been run on GitHub.
name: CI

on: [push, pull_request, workflow_dispatch]

permissions:
  contents: read

jobs:
  ci:
    name: ${{ matrix.name }}
    runs-on: ubuntu-latest
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - build: "0.11"
            name: Everything, on DOLFINx 0.11 with MPICH
          - build: "0.10"
            name: The quick suite, on DOLFINx 0.10 with Open MPI
          - build: wheel
            name: The quick suite, on the wheel
    steps:
      - uses: actions/checkout@v4
      - if: matrix.build != 'wheel'
        uses: mamba-org/setup-micromamba@v2
      - if: matrix.build == 'wheel'
        uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Set up and test
        run: bash .ci/run "${{ matrix.build }}"
