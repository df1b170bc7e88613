// A stream in constant memory: fed in chunks, saved, loaded, and continued a token at a time.
#include <cmath>
#include <cstdio>
#include <fastrope/fastrope.hpp>
#include <sstream>

#include "support/bounded_tokens.hpp"

int main() try {
  using fastrope::Index;
  constexpr Index prompt = 100000;
  constexpr Index chunk = 10000;
  const fastrope::Rotary rope(8, fastrope::Pairing::interleaved);
  const example::BoundedTokens tokens(prompt + 3, rope);

  fastrope::StreamOptions options;
  options.query_norm = options.key_norm = std::sqrt(8.0);
  options.value_span = 2;
  options.tolerance = 1e-3;
  fastrope::StreamingAttention state(8, 8, rope, options);
  for (Index first = 0; first < prompt; first += chunk)
    state.feed(tokens.q.middleRows(first, chunk), tokens.k.middleRows(first, chunk),
               tokens.v.middleRows(first, chunk));

  std::stringstream file;  // or a std::fstream opened with std::ios::binary
  state.save(file);
  std::printf("%td tokens saved in %zu bytes\n", state.tokens(), file.str().size());
  fastrope::StreamingAttention resumed(8, 8, rope, options);
  resumed.load(file);

  for (Index i = prompt; i < tokens.q.rows(); ++i) {
    const auto step = resumed.feed(tokens.q.row(i), tokens.k.row(i), tokens.v.row(i));
    const auto exact = fastrope::rope_attention(tokens.q.row(i), tokens.k.topRows(i + 1),
                                                tokens.v.topRows(i + 1), rope);
    const double error = (step.output - exact.output).cwiseAbs().maxCoeff();
    std::printf("position %td: bound %.1e, measured error %.1e\n", i, step.report.error_bound,
                error);
    if (error > step.report.error_bound) return 1;
  }
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "streaming: %s\n", error.what());
  return 1;
}
