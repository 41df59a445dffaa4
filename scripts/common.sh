# Sourced by the other scripts.
# shellcheck shell=bash

tools=$(realpath -m "${CARGO_TARGET_DIR:-target}/tools")
PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin:$tools/usr/bin:$tools/usr/sbin
# shellcheck disable=SC2034
release=${CARGO_TARGET_DIR:-target}/release

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Puts a Debian package's files under $tools, without installing it.
unpack() {
  mkdir -p "$tools"
  (
    cd "$tools" || exit
    apt-get download -qq "$1" 2>/dev/null || { as_root apt-get update -qq && apt-get download -qq "$1"; }
    dpkg-deb --extract "$1"_*.deb .
    rm "$1"_*.deb
  ) >&2
}

# Runs those tests in cli/tests/guests that the arguments select.
test_in_guests() {
  scripts/setup
  scripts/fetch-guests
  local program
  program=$(cargo test --locked --test guests --no-run --message-format json-render-diagnostics |
    sed -n 's/.*"executable":"\([^"]*\/guests-[^"]*\)".*/\1/p')
  as_root env "PATH=$PATH" "NARROWS_GUESTS=$tools/guests" "$program" "$@"
}
