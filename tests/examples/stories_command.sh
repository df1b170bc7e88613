#!/usr/bin/env bash
# Tests the stories command on stories260K, whose files are in the given folder.
usage="usage: stories_command.sh PATH_TO_STORIES STORIES260K_FOLDER"
# shellcheck source=tests/examples/expect.sh
source "$(dirname "$0")/expect.sh" "${1:?$usage}"
data=${2:?$usage}
model=("$data/stories260K.bin" "$data/tok512.bin")
tokens=$data/greedy_tokens.txt

expect 0 "Prefilled 1 and decoded 256 tokens" "${model[@]}" --expect "$tokens"
check "another story" grep -q "^Once upon a time, there was a little girl named Lily\." \
  "$scratch/stdout"
expect 0 "Prefilled 200 and decoded 57 tokens" "${model[@]}" --expect "$tokens" --prefill 200
expect 0 "Once upon a time, there was a little girl named Lily." "${model[@]}" \
  --prompt "Once upon a time" --steps 12

awk '{ $9 = 7; print }' "$tokens" >"$scratch/altered.txt"
expect 1 "at position 8 the model chose" "${model[@]}" --expect "$scratch/altered.txt"
expect 1 "more than the prompt's 257" "${model[@]}" --expect "$tokens" --prefill 257
expect 1 "not a llama2.c checkpoint" "${model[1]}" "${model[0]}"
expect 2 "context of 512 tokens" "${model[@]}" --prompt "$(printf '%0600d' 0)"
expect 2 "--prefill needs --expect" "${model[@]}" --prefill 3
finish
