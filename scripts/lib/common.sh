# shellcheck shell=bash
# What every script needs: the checkout's location, its tools, and messages.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)

# An ordinary user's PATH has no sbin, where modprobe and tc are.
PATH=$root/node_modules/.bin:$PATH:/usr/sbin:/sbin

# Standard output is left to the programs that we run.
say() {
  local script=${0##*/}
  printf '%s: %s\n' "${script%.sh}" "$*" >&2
}

die() {
  say "$@"
  exit "${failure_status:-1}"
}

has_command() {
  command -v "$1" >/dev/null
}
