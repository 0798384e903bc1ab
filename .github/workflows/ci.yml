# Each job sets up a toolchain and calls the project's scripts, so it can be repeated locally.
name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  # The oldest that native/Cargo.toml allows.
  OLDEST_RUST: "1.91"

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      # Fixed, because each release of Clippy brings new warnings.
      - run: rustup default 1.95
      # Installs Ubuntu's OTP 25 and Elixir 1.14, whose formatter the code follows.
      - run: .ci/run

  test:
    name: test (OTP ${{ matrix.otp }}, Elixir ${{ matrix.elixir }})
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        # A release of rebar3 supports only the three newest OTPs of its day.
        include:
          - { otp: "25", elixir: "1.14", rebar3: "3.24" }
          - { otp: "26", elixir: "1.16", rebar3: "3.24" }
          - { otp: "27", elixir: "1.18", rebar3: "3.25" }
          - { otp: "28", elixir: "1.19", rebar3: "3" }
          - { otp: "29", elixir: "1.20", rebar3: "3" }
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: erlef/setup-beam@v1
        with:
          otp-version: ${{ matrix.otp }}
          elixir-version: ${{ matrix.elixir }}
          rebar3-version: ${{ matrix.rebar3 }}
      - run: rustup default "$OLDEST_RUST"
      - run: scripts/test

  install:
    name: install (${{ matrix.os }})
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          # No names means every test.
          - os: ubuntu-24.04
            tests: ""
          # These two need neither GNU tools nor the packager's cross compilers.
          - os: macos-15
            tests: test_mix_from_git test_rebar3_from_git_without_elixir
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: erlef/setup-beam@v1
        with:
          otp-version: "27"
          elixir-version: "1.18"
          rebar3-version: "3.25"
      - run: rustup default "$OLDEST_RUST"
      # The install tests skip the optimiser, so the release build is a step of its own.
      - run: MIX_ENV=prod mix compile
      - run: test/install/run ${{ matrix.tests }}

  install-musl:
    name: install (Alpine)
    runs-on: ubuntu-24.04
    container: elixir:1.18-otp-27-alpine
    timeout-minutes: 45
    steps:
      # Before the checkout, which makes a repository only if it finds git.
      - run: apk add --no-cache bash build-base git rustup
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: rustup-init -y --profile minimal --default-toolchain "$OLDEST_RUST"
      - run: echo "$HOME/.cargo/bin" >>"$GITHUB_PATH"
      - run: MIX_ENV=prod mix compile
      - run: test/install/run test_mix_from_git test_rebar3_from_git_without_elixir

  package:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: erlef/setup-beam@v1
        with:
          otp-version: "25"
          elixir-version: "1.14"
          rebar3-version: "3.24"
      - run: rustup default stable
      - run: scripts/package
      - uses: actions/upload-artifact@v4
        with:
          name: roost-package
          path: _build/package/roost-*.tar
          if-no-files-found: error
