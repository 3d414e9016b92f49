name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check-and-test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.14"] # the oldest and the newest that the package allows
    # Debian, because .ci/run installs Chromium with apt as root, and Ubuntu has it only as a snap.
    container:
      image: python:${{ matrix.python }}-bookworm
      options: --init --shm-size 4g # Ray keeps its objects in shared memory
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
