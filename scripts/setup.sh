# shellcheck shell=bash
# Sourced by the other scripts: goes to the top of the checkout, installs packages, configures.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

jobs=${FASTROPE_JOBS:-$(getconf _NPROCESSORS_ONLN)}

# need PACKAGE...: installs those of these Debian packages that are missing. Elsewhere it names
# them, and the build says which one it cannot find.
need() {
  if ! command -v dpkg-query >/dev/null || ! command -v apt-get >/dev/null; then
    echo "This is not Debian. Make sure that you have your system's versions of: $*" >&2
    return
  fi
  local package missing=() as_root=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f='${Status}' "$package" 2>/dev/null) == *"ok installed"* ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  if ((EUID != 0)); then
    if ! command -v sudo >/dev/null; then
      echo "Ask root to run: apt-get install ${missing[*]}" >&2
      exit 1
    fi
    as_root=(sudo)
  fi
  echo "Installing Debian packages: ${missing[*]}"
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

need_to_build() {
  need g++ make cmake libeigen3-dev libfftw3-dev "$@"
}

# Catch2 is packaged as catch2, and from version 3 its library is in libcatch2-dev.
need_to_test() {
  need_to_build catch2 libopenmpi-dev openmpi-bin "$@"
  if command -v dpkg-query >/dev/null && [[ $(dpkg-query -W -f='${Version}' catch2 2>/dev/null) == 3* ]]; then
    need libcatch2-dev
  fi
}
