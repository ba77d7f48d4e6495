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

env:
  # Nothing is built twice here, so this is faster.
  CARGO_INCREMENTAL: 0

jobs:
  make:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    # The tests use Debian 12's packages. Many need root, and make namespaces, mounts and cgroups.
    container:
      image: rust:1-bookworm
      options: --privileged --init --shm-size 8g
    strategy:
      fail-fast: false
      matrix:
        target: [lint, test, licences]
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests build the released commit.
          fetch-depth: 0
          persist-credentials: false
      # The checkout belongs to the runner's user, not to the container's root.
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: rustup component add clippy rustfmt
      - if: matrix.target == 'licences'
        run: cargo install --locked cargo-deny@0.19.0
      - run: make ${{ matrix.target }}
