#!/usr/bin/env bash
# release_symbols.sh LIBRARY NAMESPACE: each of our symbols has the release in its name, so that
# plug-ins built on two releases share none. The exceptions and FFTW's lock are meant to be shared.
set -euo pipefail
symbols=$(nm --defined-only "$1" | grep 8fastrope)
grep -c "8fastrope${#2}$2" <<<"$symbols"
! grep -vE "8fastrope(${#2}$2|[0-9]+detail_$2_|15InvalidArgument|17MethodUnavailable|13LimitExceeded|11FormatError|9Cancelled|18fftw_planner_mutex|13detail_shared)" <<<"$symbols"
