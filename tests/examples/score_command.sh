#!/usr/bin/env bash
# Tests the score command on the committed checkpoint.
# shellcheck source=tests/examples/expect.sh
source "$(dirname "$0")/expect.sh" "${1:?usage: score_command.sh PATH_TO_SCORE}"
here=$(realpath "$(dirname "$0")")
model=$here/../../examples/byte_model/bible.bin
cd "$scratch"

bits() { awk '/^bits per byte/ { print $4 }' stdout; }
# within DISTANCE A B
within() { awk -v d="$1" -v a="$2" -v b="$3" 'BEGIN { exit !(a > 0 && a - b <= d && b - a <= d) }'; }
heads_by() { test "$(grep -c "global . *$1" stdout)" = 6; }

# python/tests/test_byte_model.py checks that sample_bits.txt is PyTorch's score of the same text,
# and that plain averaging is far from it.
for _ in {1..12}; do cat "$here/sample.txt"; done >long.txt
expect 0 "as one context" "$model" long.txt --tolerance 0 --threads 2
exact=$(bits)
check "not exact" heads_by tiled
check "$exact is not PyTorch's score" within 0.00005 "$exact" "$(cat "$here/sample_bits.txt")"

expect 0 "times as long" "$model" long.txt --threads 1
check "no expansion" heads_by low_rank
check "$(bits) is not within 0.001 of the exact $exact" within 0.001 "$(bits)" "$exact"
# shellcheck disable=SC2016
check "an error is past its bound, or plain averaging is not" \
  awk '$2 == "global" && !($10 > 0 && $10 <= $9 && $9 <= 0.01 && $11 > 0.02) { exit 1 }' stdout
check "a note on plain text" test "$(grep -c Note stdout)" = 0

head -c 100 long.txt >short.txt
expect 0 "100, as one context" "$model" short.txt --bytes 5000
short=$(bits)
expect 0 "bits per byte    $short" "$model" long.txt --bytes 100
expect 0 "bits per byte    $short" "$model" <(cat short.txt)
expect 0 "100, as one context" "$model" <(yes) --bytes 100
printf a >one.txt
expect 0 "on 1 rows" "$model" one.txt
printf 'Amen.\r\n' >windows.txt
expect 0 "first is '\\x0d' at offset 5" "$model" windows.txt
expect 0 "values that the training text lacked" "$model" "$model" --bytes 500

: >empty.txt
expect 1 "empty.txt is empty" "$model" empty.txt
expect 1 "cannot read absent.txt: No such file" "$model" absent.txt
expect 1 "cannot read .: Is a directory" "$model" .
expect 1 "short.txt: not a checkpoint of scripts/train" short.txt "$model"
head -c 5000 "$model" >cut.bin
expect 1 "cut.bin: truncated" cut.bin short.txt
expect 2 "expected 2 paths" "$model"
expect 2 "--tolerance is '-1'; it must be 0 or more" "$model" short.txt --tolerance -1
finish
