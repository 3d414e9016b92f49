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
    # Debian, because .ci/run installs Chromium with apt as root, and Ubuntu has it only as a snap.
    container:
      image: python:3.11-bookworm
      options: --init --shm-size 4g # Ray keeps its objects in shared memory
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
