# Sourced by the tests of the example commands: a scratch folder, and checks on $program.
# shellcheck shell=bash
set -euo pipefail

program=$(realpath "$1")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
checks=0
failures=0

# check DESCRIPTION COMMAND...
check() {
  checks=$((checks + 1))
  if ! "${@:2}"; then
    failures=$((failures + 1))
    echo "FAILED: $1"
    cat "$scratch/stderr"
  fi
}

# expect STATUS PHRASE ARGUMENT...: the program exits so and says so, on stderr if it fails.
expect() {
  local status=0 stream=stdout
  "$program" "${@:3}" >"$scratch/stdout" 2>"$scratch/stderr" || status=$?
  check "status $status, not $1, from: ${*:3}" test "$status" = "$1"
  if [[ $1 == 0 ]]; then
    check "noise on stderr from: ${*:3}" test ! -s "$scratch/stderr"
  else
    stream=stderr
  fi
  check "no '$2' on $stream from: ${*:3}" grep -qF -- "$2" "$scratch/$stream"
}

finish() {
  echo "$checks checks, $failures failed"
  test "$failures" = 0
}
