name: test
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    env:
      # Pinned, because each new clippy brings lints that would fail unchanged code.
      RUSTUP_TOOLCHAIN: 1.95.0
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --component rustfmt,clippy --no-self-update
      # Some tests run the lab as an ordinary user, whose user namespaces Ubuntu 24.04 restricts.
      - run: sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      # The tests on real interfaces need root.
      - run: sudo --preserve-env=CI,RUSTUP_TOOLCHAIN env "PATH=$PATH" "CARGO_HOME=$HOME/.cargo" "RUSTUP_HOME=$HOME/.rustup" scripts/test

  # This job has not yet run: the project has so far been built only on Linux.
  macos:
    runs-on: macos-15
    timeout-minutes: 30
    env:
      RUSTUP_TOOLCHAIN: 1.95.0
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --component clippy --no-self-update
      - run: scripts/test-portable
      - run: cargo test --locked --package narrows-aqm --package narrows-formats --package narrows-testbed
