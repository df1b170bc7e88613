#!/usr/bin/env bash
# processors.sh BUILD: the kernel tests under qemu-user, on an x86-64 without AVX and on AArch64.
set -euo pipefail
cd "$(dirname "$0")/../.."
for suite in methods attention; do
  qemu-x86_64 -cpu Nehalem "$1/tests/test_$suite" "[kernels]"
done

cmake -S . -B build-aarch64 -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
  -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DFASTROPE_USE_FFTW=OFF -DFASTROPE_WITH_MPI=OFF \
  -DFASTROPE_BUILD_EXAMPLES=OFF -DFASTROPE_WARNINGS_AS_ERRORS=ON >/dev/null
cmake --build build-aarch64 --target test_methods test_attention >/dev/null
arm=(qemu-aarch64 -L /usr/aarch64-linux-gnu)
"${arm[@]}" build-aarch64/tests/test_methods "[kernels]"
"${arm[@]}" build-aarch64/tests/test_attention "[kernels],[format]"
