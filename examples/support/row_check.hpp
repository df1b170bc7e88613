// Recomputes sampled rows of an attention output exactly, and judges the difference.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>
#include <utility>
#include <vector>

#include "fastrope/attention/batched.hpp"
#include "npy.hpp"

namespace example {

/// The arrays of one attention call.
struct AttentionArrays {
  NpyArray Q;
  NpyArray K;
  NpyArray V;
  NpyArray output;
  fastrope::Layout layout = fastrope::Layout::heads_first;
};

/// min(count, rows) different rows, evenly spread. The last is always among them, then the first.
inline std::vector<Index> sample_rows(Index rows, Index count) {
  count = std::min(count, rows);
  const double step =
      static_cast<double>(rows - 1) / static_cast<double>(std::max<Index>(count - 1, 1));
  std::vector<Index> sample;
  for (Index i = count; i-- > 0;) {
    sample.push_back(rows - 1 - std::llround(static_cast<double>(i) * step));
  }
  return sample;
}

/// `count` tokens of every head, from `first` on.
inline fastrope::ConstTensorView tokens_of(const NpyArray& array, fastrope::Layout layout,
                                           Index first, Index count) {
  const fastrope::ConstTensorView all = array.view(layout);
  fastrope::Shape shape = all.shape();
  shape.tokens = count;
  const auto offset_view = [&](const auto& stored) {
    return fastrope::ConstTensorView(stored.data() + first * all.strides().token, shape,
                                     all.strides());
  };
  return std::visit(offset_view, array.elements);
}

/// For each head, in the order of BatchResult::reports, the largest error in the given rows of the
/// output; infinite for a NaN. `options` holds no mask, key lengths or positions. Costs O(n(d +
/// dv)) a row and head. The `reference` may also be Method::tiled, which then runs in double and is
/// far faster. `prepare`, if given, may change the options before each row, as to set its mask.
inline std::vector<double> measure_errors(
    const AttentionArrays& arrays, const fastrope::Rotary& rope, fastrope::Options options,
    const std::vector<Index>& rows, fastrope::Method reference = fastrope::Method::naive,
    const std::function<void(Index row, fastrope::Options&)>& prepare = {}) {
  const fastrope::ConstTensorView K = arrays.K.view(arrays.layout);
  const fastrope::ConstTensorView V = arrays.V.view(arrays.layout);
  const fastrope::ConstTensorView output = arrays.output.view(arrays.layout);
  const auto [batch, heads, m, dv] = output.shape();
  const fastrope::Strides& step = output.strides();
  const Index offset = options.query_offset.value_or(K.shape().tokens - m);
  const auto progress = std::exchange(options.progress, nullptr);
  options.method = reference;

  std::vector<double> errors(to_size(batch * heads));
  std::vector<double> exact(to_size(batch * heads * dv));
  const fastrope::TensorView exact_view(exact.data(), {batch, heads, 1, dv}, arrays.layout);
  for (std::size_t done = 0; done < rows.size(); ++done) {
    const Index row = rows[done];
    options.query_offset = offset + row;
    if (prepare) prepare(row, options);
    fastrope::batched_rope_attention(tokens_of(arrays.Q, arrays.layout, row, 1), K, V, exact_view,
                                     rope, options);
    for (Index at = 0; at < length(exact); ++at) {
      const Index head = at / dv;
      const Index place = head / heads * step.batch + head % heads * step.head + row * step.token +
                          at % dv * step.coordinate;
      double error = std::abs(arrays.output.element(place) - exact[to_size(at)]);
      if (std::isnan(error)) error = std::numeric_limits<double>::infinity();
      errors[to_size(head)] = std::max(errors[to_size(head)], error);
    }
    if (progress) progress(static_cast<double>(done + 1) / static_cast<double>(rows.size()));
  }
  return errors;
}

/// The most that storing a number no larger than `largest` changes it.
inline double storage_error(fastrope::ElementType type, double largest) {
  if (type == fastrope::ElementType::float64) return 0x1p-53 * largest + 0x1p-1074;
  if (type == fastrope::ElementType::float32) return 0x1p-24 * largest + 0x1p-149;
  return 0x1.001p-11 * largest + 0x1p-24;  // float16, which is rounded twice, through float
}

/// For each head, the error that a correct run stays within: the error_bound or, for the exact
/// methods, where that is 0, a generous estimate of their rounding, cut to any tolerance.
inline std::vector<double> allowed_errors(const AttentionArrays& arrays,
                                          const std::vector<fastrope::Report>& reports,
                                          double tolerance) {
  const auto n = static_cast<double>(arrays.K.view(arrays.layout).shape().tokens);
  double largest_value = 0;
  for (Index at = 0; at < arrays.V.size(); ++at) {
    const double magnitude = std::abs(arrays.V.element(at));
    if (std::isfinite(magnitude)) largest_value = std::max(largest_value, magnitude);
  }
  const double unit = arrays.output.element_bytes() == 8 ? 0x1p-53 : 0x1p-24;
  const double stored = storage_error(arrays.output.view().element_type(), largest_value);

  std::vector<double> allowed;
  allowed.reserve(reports.size());
  for (const fastrope::Report& report : reports) {
    // A logit is off by a few roundings of its own size, and a sum of n terms by about √n.
    const double roundings = 16 + 8 * report.logit_bound + std::sqrt(n);
    const double rounding = largest_value * unit * roundings + stored;
    const double error = report.error_bound > 0 ? report.error_bound : rounding;
    allowed.push_back(tolerance > 0 ? std::min(error, tolerance) : error);
  }
  return allowed;
}

}  // namespace example
