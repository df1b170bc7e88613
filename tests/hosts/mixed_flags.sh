#!/usr/bin/env bash
# A program may use fastrope in a file built with -mavx2 and in one built without, although
# Eigen allocates differently in the two. Arguments go to the compiler in place of -O1.
set -euo pipefail
cd "$(dirname "$0")"
grep -qw avx2 /proc/cpuinfo || { echo "Skipped, as this processor has no AVX2" && exit 0; }
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
compile=("${CXX:-g++}" -std=c++17 -pthread "${@:--O1}" -I../../include -isystem /usr/include/eigen3)
"${compile[@]}" -c mixed_flags.cpp -o "$work/plain.o"
"${compile[@]}" -c mixed_flags.cpp -o "$work/wide.o" -mavx2 -DSECOND_FILE
# The linker keeps the first copy of what both files define, so try both orders.
"${compile[@]}" "$work/plain.o" "$work/wide.o" -o "$work/plain_first"
"${compile[@]}" "$work/wide.o" "$work/plain.o" -o "$work/wide_first"
"$work/plain_first"
"$work/wide_first"

# What a toolkit leaves out must not be compiled.
if nm -C "$work/wide.o" | grep -E 'LowRank<|GroupedFft<|KeyDropper<|InPieces|(portable|avx512)::softmax_step'; then
  echo "The exact toolkit for AVX2 compiled more than it needs" && exit 1
fi
