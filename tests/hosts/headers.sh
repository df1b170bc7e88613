#!/usr/bin/env bash
# Each header compiles alone, and includes point down the layers. Fast math, C++14 and
# -fno-exceptions stop the build. Other libraries' macros and intrinsics do not, nor does nvcc.
set -euo pipefail
cd "$(dirname "$0")/../../include"
flags=(-std=c++17 -I. -isystem /usr/include/eigen3 -DOMPI_SKIP_MPICXX)
for folder in $(mpicxx --showme:incdirs); do flags+=(-isystem "$folder"); done

layers=(attention extensions engine methods expansion position operators core detail)
for ((at = 1; at < ${#layers[@]}; ++at)); do
  above=$(IFS='|' && echo "${layers[*]:0:at}")
  if grep -rE "#include \"fastrope/($above)/" "fastrope/${layers[at]}"; then exit 1; fi
done

for compiler in g++ clang++; do
  for flag in -ffast-math -Ofast -ffinite-math-only; do
    message=$("$compiler" "${flags[@]}" "$flag" -E -o /dev/null fastrope/fastrope.hpp 2>&1 || true)
    [[ $message == *"need IEEE arithmetic"* ]] || { echo "$compiler $flag went through" && exit 1; }
  done
done

# stops_with FLAG WORDS: with this flag there is one error, which has these words.
stops_with() {
  for compiler in g++ clang++; do
    message=$("$compiler" "${flags[@]}" "$1" -fsyntax-only -x c++ - \
      <<<"#include <fastrope/fastrope.hpp>" 2>&1 || true)
    errors=$(grep 'error:' <<<"$message" || true)
    [[ $errors == *"$2"* && $errors != *$'\n'* ]] || { echo "$message" && exit 1; }
  done
}
stops_with -std=c++14 "needs C++17"
stops_with -fno-exceptions "add -fexceptions"

printf '#include <%s>\n' fastrope/detail/simd/intrinsics.hpp immintrin.h |
  g++ "${flags[@]}" -fsyntax-only -x c++ -

# Eigen and the larger shared headers are parsed once. A header gets the last of these that it
# includes anyway.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
flags+=(-DFASTROPE_PRECOMPILED)
shared=(Eigen/Core fastrope/core/context.hpp fastrope/methods/tiled/tiled.hpp)
for at in "${!shared[@]}"; do
  printf '#include <%s>\n' immintrin.h "${shared[at]}" >"$work/$at.hpp"
  clang++ "${flags[@]}" -fpch-instantiate-templates -x c++-header "$work/$at.hpp" -o "$work/$at.pch"
done
mapfile -t headers < <(find fastrope -name '*.hpp')
for header in "${headers[@]}"; do
  parsed=()
  needs=$(g++ -I. -DFASTROPE_PRECOMPILED -nostdinc -M -MG "$header" 2>/dev/null || true)
  for at in "${!shared[@]}"; do
    [[ $needs != *"${shared[at]}"* ]] || parsed=(-include-pch "$work/$at.pch")
  done
  echo "#include <$header>" | clang++ "${flags[@]}" "${parsed[@]}" -fsyntax-only -x c++ -
done
echo "${#headers[@]} headers compile alone"

# As windows.h defines them. Its min and max break the standard library too, and need NOMINMAX.
{
  printf '#define %s\n' near far NEAR FAR IN OUT OPTIONAL pascal cdecl PASCAL CALLBACK
  printf '#define %s 1\n' ERROR DELETE ABSOLUTE RELATIVE INFINITE IGNORE TRUE FALSE DIFFERENCE
  printf '#define %s\n' 'small char' 'hyper long' 'interface struct' 'CONST const' 'VOID void'
  # And as Qt does.
  printf '#define %s\n' slots emit 'signals public' 'forever for (;;)' 'foreach Q_FOREACH'
  printf '#include <%s>\n' "${headers[@]}"
} | clang++ "${flags[@]}" -include-pch "$work/0.pch" -fsyntax-only -x c++ -
echo "The headers compile after the macros of windows.h and Qt"

if command -v nvcc >/dev/null; then
  cat >"$work/host.cu" <<'END'
#include <fastrope/fastrope.hpp>
int main() {
  // Two keys, whose logits are 0 and log 3, share a row as 1 to 3.
  const Eigen::Vector2f queries(1.0986123F, 1.0986123F), keys(0, 1);
  const auto result = rope_attention(fastrope::toolkit<fastrope::Method::tiled>, queries, keys,
                                     keys, fastrope::Rotary::none());
  return std::abs(result.output(0) - 0.75) < 1e-6 ? 0 : 1;
}
END
  nvcc -std=c++17 -w -I. -isystem /usr/include/eigen3 "$work/host.cu" -o "$work/host"
  "$work/host"
  echo "A .cu file compiles and runs"
fi
