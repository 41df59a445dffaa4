# Sourced by the other scripts.
# shellcheck shell=bash

PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin:/sbin
# shellcheck disable=SC2034
release=${CARGO_TARGET_DIR:-target}/release

as_root() {
  if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}
