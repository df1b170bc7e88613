#!/usr/bin/env bash
# Tests the attend command end to end, against outputs from numpy (see make_arrays.py).
here=$(dirname "$(realpath "$0")")
# shellcheck source=tests/examples/expect.sh
source "$here/expect.sh" "${1:?usage: attend_command.sh PATH_TO_ATTEND}"
export LC_ALL=C
cd "$scratch" || exit
cp "$here"/arrays/*.npy .

# The elements of a float32 or float64 file with a 128-byte header, one on each line.
numbers() {
  local type
  type=$(head -n 1 "$1" | grep -ao 'f[48]')
  od -An -v -j 128 -t "$type" "$1" | awk '{ for (i = 1; i <= NF; ++i) print $i }'
}

# within TOLERANCE A B
within() {
  paste <(numbers "$2") <(numbers "$3") | awk -v limit="$1" '
    NF != 2 || /nan|inf/ || $1 - $2 > limit + 0 || $2 - $1 > limit + 0 { bad = 1 }
    END { exit bad || NR == 0 }'
}

far_apart() { ! within 0.1 "$1" "$2"; }

# gives EXPECTED TOLERANCE PHRASE ARGUMENT...
gives() {
  rm -f out.npy
  expect 0 "$3" "${@:4}" out.npy
  check "not within $2 of $1: ${*:4}" within "$2" out.npy "$1"
}

# header FILE DESCR SHAPE
header() {
  printf '\x93NUMPY\x01\x00\x76\x00%-117s\n' \
    "{'descr': '$2', 'fortran_order': False, 'shape': $3, }" >"$1"
}

output_is() { check "the output is not $1" grep -qaF "$1" out.npy; }

rope=(--pairing interleaved)
qkv=(q.npy k.npy v.npy)
small=(small.npy small.npy small_v.npy)

echo "Results"
expect 0 "--pairing P" --help
gives causal.npy 1e-5 tiled "${rope[@]}" --causal "${qkv[@]}"
output_is "'<f4', 'fortran_order': False, 'shape': (2, 4, 5, 3)"
check "not 3 shapes, a heading and 8 heads" test "$(wc -l <stdout)" = 12
check "V's shape is not shown" grep -q "^V: .* read as batch 2, heads 2, tokens 7, coordinates 3" stdout
gives causal.npy 1e-12 " ok " "${rope[@]}" --causal --check 3 --method naive \
  q_big_f2_version2.npy k_big_f8_fortran_version3.npy v_f2_fortran.npy
output_is "'<f8'"
gives causal.npy 1e-5 " ok " "${rope[@]}" --causal --check 99 --keys-rotated --threads=2 \
  q.npy k_rotated.npy v.npy
gives causal.npy 1e-12 " ok " "${rope[@]}" --causal --check 5 --output-type float64 "${qkv[@]}"
gives causal.npy 1e-5 tiled "${rope[@]}" --causal <(cat q.npy) k.npy v.npy
gives causal_tokens_first.npy 1e-5 " ok " "${rope[@]}" --causal --layout tokens_first --check 2 \
  {q,k,v}_tokens_first.npy
output_is "(5, 4, 3)"
check "Q's axes are not shown" grep -q "^Q: .*(5, 4, .* heads 4, tokens 5," stdout
expect 0 tiled "${rope[@]}" --rotary-size 0 --causal "${qkv[@]}" plain.npy
gives plain.npy 0 " ok " --rotary-size 0 --causal --check 5 "${qkv[@]}"
check "plain attention rotated" far_apart out.npy causal.npy
gives windowed.npy 1e-5 " ok " --pairing half_split --rotary-size 4 --base 50 --scale 0.75 \
  --soft-cap 3 --offset 1 --left-window 2 --right-window 1 --check 5 "${qkv[@]}"
for method in sparse fft low_rank; do
  gives small_output.npy 1e-3 "0 $method " "${rope[@]}" --method $method --tolerance 1e-3 \
    --check 96 "${small[@]}"
done
expect 0 " ok " "${rope[@]}" --output-type float16 --check 5 "${qkv[@]}" out.npy
output_is "'<f2'"
expect 0 tiled "${rope[@]}" --causal --scale 0 "${qkv[@]}" out.npy
check "plain averaging is near" far_apart out.npy causal.npy
expect 0 tiled "${rope[@]}" --scale 0 "${small[@]}" out.npy
check "plain averaging is near on small logits" far_apart out.npy small_output.npy

echo "Failures, which must all leave the output as it was"
echo precious >out.npy
refuses() { expect "$1" "$2" "${rope[@]}" "${@:3}" out.npy; }
expect 2 "--pairing is required" "${qkv[@]}" out.npy
expect 2 "--rotary-size 0 for no rotation" --rotary-size 2 "${qkv[@]}" out.npy
expect 2 "one of interleaved, half_split" --pairing neox "${qkv[@]}" out.npy
expect 2 "--base needs a value" "${rope[@]}" "${qkv[@]}" out.npy --base
expect 2 "would replace the input" "${rope[@]}" "${qkv[@]}" ./v.npy
refuses 2 "expected 4 paths" q.npy k.npy
refuses 2 "unknown option '--casual'" --casual "${qkv[@]}"
refuses 2 "--pairing is repeated" --pairing half_split "${qkv[@]}"
refuses 2 "--causal takes no value" --causal=false "${qkv[@]}"
refuses 2 "--check-limit needs --check" --check-limit 1 "${qkv[@]}"
for number in "" " 1" 1x 0,001 10,000 1e 0x10 nan inf 1e999 1e-999; do
  refuses 2 "--tolerance is '$number'" --tolerance "$number" "${qkv[@]}"
done
for number in "" 0 -1 1.5 1e3 2k 99999999999999999999; do
  refuses 2 "--check is '$number'" --check "$number" "${qkv[@]}"
done
refuses 1 "tolerance is -1" --tolerance -1 "${qkv[@]}"
refuses 1 "must be even" --rotary-size 3 "${qkv[@]}"
refuses 1 fft --method fft "${qkv[@]}"
refuses 1 "check failed on 8 of 8" --output-type float16 --check 5 --check-limit 1e-6 "${qkv[@]}"
check "no FAIL in the report" grep -q FAIL stdout

refuses 1 "cannot read absent.npy: No such file" absent.npy k.npy v.npy
refuses 1 "Is a directory" q.npy . v.npy
refuses 1 "it is a device" /dev/null k.npy v.npy
refuses 1 "must have the same number" q.npy small.npy v.npy
refuses 1 "fastrope: " q.npy v.npy v.npy
check "shapes that do not fit are not shown" grep -q "^K: .* coordinates 3" stdout
refuses_file() { refuses 1 "bad.npy: $1" q.npy k.npy bad.npy; }
head -c 300 v.npy >bad.npy && refuses_file truncated
cat v.npy v.npy >bad.npy && refuses_file "464 bytes follow"
echo 1,2,3 >bad.npy && refuses_file "not a .npy file"
printf '\x02\0\0\0\0\0\0\0{}' >bad.npy && refuses_file "this is a safetensors file; load it with"
for descr in '<V2' '|V2' bfloat16; do
  header bad.npy "$descr" '(0, 3)' && refuses 1 "bfloat16; save a.astype('float32')" q.npy k.npy bad.npy
done
header bad.npy '<i8' '(0, 3)' && refuses_file "the element type is '<i8'"
header bad.npy '<f4' '(0,)' && refuses_file "the shape is (0,); it must have 2, 3 or 4 axes"
header bad.npy '<f4' '(1, 1, 0, 1000000000000)' && refuses_file "the shape is (1, 1, 0, "
header bad.npy '<f4' '(1000000, 1000000)' && refuses_file truncated
header bad.npy '<f2' '(1, 2)' && printf '\x00\x7e\x00\x00' >>bad.npy
refuses 1 nan bad.npy bad.npy bad.npy
header tall.npy '<f2' '(2097152, 1)' && head -c 4194304 /dev/zero >>tall.npy
header wide.npy '<f2' '(1, 2097152)' && head -c 4194304 /dev/zero >>wide.npy
refuses 1 "does not fit" tall.npy tall.npy wide.npy

expect 1 "cannot write absent/out.npy" "${rope[@]}" "${qkv[@]}" absent/out.npy
expect 1 "not a regular file" "${rope[@]}" "${qkv[@]}" .
# A limit of 1 KiB on file sizes lets the report through and stops the output part of the way.
status=0
(ulimit -f 1 && exec "$program" "${rope[@]}" --output-type float64 "${small[@]}" out.npy) \
  >stdout 2>stderr || status=$?
check "a failed write gave status $status" test $status = 1
check "a failed write was not named" grep -q "cannot write out.npy" stderr
status=0
"$program" "${rope[@]}" "${qkv[@]}" out.npy >&- 2>stderr || status=$?
check "a lost report gave status $status" test $status = 1
check "a failure changed the output" test "$(cat out.npy)" = precious

echo "Replacing an output"
chmod 600 out.npy
ln -s out.npy link.npy
expect 0 tiled "${rope[@]}" --causal "${qkv[@]}" link.npy
check "the link's target was not written" within 1e-5 out.npy causal.npy
check "the permissions changed" test -n "$(find out.npy -perm 600)"
mkdir links
ln -s second.npy links/first.npy
ln -s ../new.npy links/second.npy
expect 0 tiled "${rope[@]}" --causal "${qkv[@]}" links/first.npy
check "a dangling link was replaced" test -L links/first.npy -a -L links/second.npy
check "a dangling link's target was not written" within 1e-5 new.npy causal.npy
ln -s absent/out.npy nowhere.npy
expect 1 "cannot write nowhere.npy: No such file" "${rope[@]}" "${qkv[@]}" nowhere.npy
ln -s loop.npy loop.npy
expect 1 "cannot write loop.npy: Too many levels" "${rope[@]}" "${qkv[@]}" loop.npy
check "a link that leads nowhere was replaced" test -L nowhere.npy -a -L loop.npy
check "a temporary file is left" test -z "$(find . -name '.partial-*')"
finish
