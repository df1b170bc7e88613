// The inputs that the benchmarks run on. V is the sign of the turned K, so that the output depends
// on the logits and plain averaging is far off.
#pragma once

#include <fastrope/fastrope.hpp>
#include <optional>
#include <stdexcept>
#include <string>

#include "../tests/support/random.hpp"

namespace bench {

using fastrope::Index;
using fastrope::Method;
using Tokens = Eigen::Matrix<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

inline Tokens signs(const Tokens& tokens) {
  return tokens.unaryExpr([](float x) { return x < 0 ? -1.0F : 1.0F; });
}

struct Workload {
  Tokens q;
  Tokens k;
  Tokens v;
  fastrope::Rotary rope;
  std::optional<fastrope::RelativeWeights<float>> general;
  fastrope::Options options;

  /// Uniform on ±size, or normal with that deviation.
  Workload(Index n, Index d, double size, bool normal, bool causal = false)
      : rope(d, fastrope::Pairing::interleaved) {
    support::Random random(static_cast<std::uint64_t>(n + d));
    q = normal ? random.normal<float>(n, d, size) : random.uniform<float>(n, d, size);
    k = normal ? random.normal<float>(n, d, size) : random.uniform<float>(n, d, size);
    v = signs(fastrope::rotate(k, rope));
    options.causal = causal;
    options.tolerance = 1e-3;
  }

  Index n() const { return k.rows(); }

  /// The queries first, …, first + count − 1 against all keys, into `output`.
  fastrope::Report run(Method method, Index first, Index count, Tokens& output) const {
    fastrope::Options asked = options;
    asked.method = method;
    asked.query_offset = first;
    const auto queries = q.middleRows(first, count);
    output.resize(count, v.cols());
    const auto with = [&](const auto& weights) {
      using fastrope::view_of;
      return fastrope::batched_rope_attention(view_of(queries), view_of(k), view_of(v),
                                              view_of(output), weights, asked);
    };
    return (general ? with(*general) : with(rope)).reports.front();
  }

  fastrope::Report run(Method method, Tokens& output) const { return run(method, 0, n(), output); }
};

/// 2 × 2 blocks down the diagonal: I/2 plus entries uniform on ±0.25, drawn anew for each lag.
inline Workload with_general_weights(Index n, Index d, bool causal) {
  Workload workload(n, d, 0.5, false, causal);
  fastrope::Support support;
  for (Index entry = 0; entry < 2 * d; ++entry)
    support.emplace_back(entry / 2, entry / 4 * 2 + entry % 2);
  Eigen::MatrixXf table = support::Random(4).uniform<float>(2 * n - 1, 2 * d, 0.25);
  for (Index c = 0; c < d; ++c) table.col(2 * c + c % 2).array() += 0.5F;
  workload.general.emplace(d, support, 1 - n, table);
  workload.v = signs(workload.k);
  return workload;
}

inline Workload workload(const std::string& name, Index n, bool causal = false) {
  if (name == "bounded8") return {n, 8, 1, false, causal};
  if (name == "normal16") return {n, 16, 0.3, true, causal};
  if (name == "bounded64") return {n, 64, 0.25, false, causal};
  for (const Index d : {2, 4, 8}) {
    if (name == "general" + std::to_string(d)) return with_general_weights(n, d, causal);
  }
  if (name != "llm64" && name != "llm128") throw std::invalid_argument("no workload " + name);
  Workload exact(n, name == "llm64" ? 64 : 128, 1, true, causal);
  exact.options.tolerance = 0;
  return exact;
}

}  // namespace bench
