#!/usr/bin/env bash
# Tests the darcy command on the committed weights.
# shellcheck source=tests/examples/expect.sh
source "$(dirname "$0")/expect.sh" "${1:?usage: darcy_command.sh PATH_TO_DARCY}"
here=$(realpath "$(dirname "$0")")
weights=$here/../../examples/darcy/weights
field=$here/arrays/darcy_field.npy
cd "$scratch"

error_below() { awk -v most="$1" '/^relative error/ { ok = $3 < most } END { exit !ok }' stdout; }
heads_by() { test "$(grep -c " $1 " stdout)" = 16; }

# npy SHAPE: the header of an array of float16, in which the bytes of 3 are \0B and those of 12 \0J.
npy() { printf '\x93NUMPY\x01\x00\x76\x00%-117s\n' "{'descr': '<f2', 'fortran_order': False, 'shape': $1}"; }
# repeat COUNT BYTES
repeat() { for ((i = 0; i < $1; ++i)); do printf %b "$2"; done; }

# python/tests/test_darcy.py checks that darcy_prediction.npy is PyTorch's prediction for this field.
expect 0 "20 x 28" "$weights" "$field" small.npy --tolerance 0 --solution "$here/arrays/darcy_prediction.npy"
check "not exact" heads_by tiled
check "not PyTorch's prediction" error_below 1e-5
expect 0 "relative error" "$weights" "$field" again.npy --tolerance 0 --solution small.npy --threads 1
check "the output file does not hold the prediction" error_below 1e-5

{
  npy "(120, 136)"
  for row in {1..120}; do repeat $((row / 2)) '\0J' && repeat $((136 - row / 2)) '\0B'; done
} >large.npy
expect 0 "on 4 rows" "$weights" large.npy out.npy --check 4 --tolerance 0.05 --method fft
check "no expansion" heads_by fft
# shellcheck disable=SC2016
check "an error is past its bound, or plain averaging is not" \
  awk '$3 == "fft" && !($8 > 0 && $8 <= $7 && $7 <= 0.05 && $9 > 0.05) { exit 1 }' stdout

{ npy "(1, 1)" && repeat 1 '\0B'; } >one.npy
expect 0 "1 x 1" "$weights" one.npy out.npy

cp out.npy before.npy
{ npy "(1, 2)" && repeat 1 '\0B\0D'; } >four.npy
expect 1 "four.npy: the entry in row 0 and column 1 is 4; it must be 3 or 12" "$weights" four.npy out.npy
{ npy "(2,)" && repeat 2 '\0B'; } >line.npy
expect 1 "line.npy: the shape is (2,); it must be (rows, columns)" "$weights" line.npy out.npy
npy "(0, 3)" >empty.npy
expect 1 "empty.npy: the shape is (0, 3)" "$weights" empty.npy out.npy
expect 1 "it must be the field's, (1, 1)" "$weights" one.npy out.npy --solution small.npy
expect 1 "is 3; it must be in (0, 1)" "$weights" one.npy out.npy --solution one.npy
expect 1 "cannot read absent/lift.weight.npy" absent one.npy out.npy
expect 1 "cannot write absent/out.npy" "$weights" one.npy absent/out.npy
cp -r "$weights" damaged
cp damaged/layers.up.weight.npy damaged/layers.down.weight.npy
expect 1 "layers.down.weight.npy: the shape is (4, 64, 48); it must have 48 on axis 1" damaged one.npy out.npy
{ npy "(1, 3)" && repeat 3 '\0|'; } >damaged/lift.weight.npy
expect 1 "lift.weight.npy: entry 0 is inf" damaged one.npy out.npy
check "a failure changed the output" cmp out.npy before.npy
expect 2 "expected 3 paths" "$weights" one.npy
expect 2 "--tolerance is '-1'; it must be 0 or more" "$weights" one.npy out.npy --tolerance -1
finish
