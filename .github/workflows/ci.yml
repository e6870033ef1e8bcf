name: CI

on: [push, pull_request]

jobs:
  ci:
    runs-on: ubuntu-latest
    # Debian, because the Linux peer is built from Debian's source package.
    container: rust:1.95.0-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # The whole history: the tests build released kernels from it, and fail in CI without it.
          fetch-depth: 0
      - uses: actions/cache@v4
        with:
          path: ~/.cache/baton/linux-*
          key: linux-${{ hashFiles('linux/peer.config', 'xtask/src/linux.rs') }}
      - run: git config --global --add safe.directory "$PWD" && rustup toolchain install
      - run: bash .ci/run
