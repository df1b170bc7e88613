#!/usr/bin/env bash
# Builds and runs the README's program, outside the checkout, in each way of getting fastrope.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# A copy of the library that is also a git repository.
mkdir source
cp -r "$root"/{CMakeLists.txt,CMakePresets.json,LICENSE,README.md,cmake,docs,include} source
git -C source init -q -b main
git -C source add .
git -C source -c user.name=test -c user.email=test@localhost -c commit.gpgsign=false commit -qm Copy

# Packaged with Clang, and used below with GCC too.
cmake -S source -B package --preset install -DCMAKE_CXX_COMPILER=clang++ >/dev/null
cmake --install package --prefix "$work/staged" >/dev/null
mv staged installed
(cd package && cpack >/dev/null)
mkdir unpacked
tar -xzf package/fastrope-*.tar.gz -C unpacked --strip-components=1

check() {
  local output
  output=$("$2")
  echo "$1: $output"
  [[ $output == "low_rank, within 0.000"* ]]
}

consume() {
  local way=$1 from=$2
  shift 2
  cmake -S "$root/tests/hosts/consumer" -B "by_$way" -DWAY="$way" -DFROM="$from" "$@" >/dev/null
  cmake --build "by_$way" >/dev/null
  check "$way from ${from##*/}" "by_$way/app"
}

consume find_package "$work/installed"
consume precompiled "$work/unpacked" -DFASTROPE_USE_FFTW=OFF -DFASTROPE_USE_OPENMP=OFF
consume FetchContent "file://$work/source" -DCMAKE_CXX_STANDARD=20
consume add_subdirectory "$work/source" -DCMAKE_CXX_COMPILER=clang++
read -r -a flags < <(PKG_CONFIG_PATH=installed/share/pkgconfig pkg-config --cflags --libs fastrope)
g++ -std=c++17 by_find_package/main.cpp "${flags[@]}" -o by_pkg_config
check pkg-config ./by_pkg_config
