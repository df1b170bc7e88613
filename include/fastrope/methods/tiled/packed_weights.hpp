// General weights, laid out so that one query's weights over a block of keys are contiguous.
#pragma once

#include <algorithm>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// A row for each entry of the support, by falling lag, with room for a block past either end.
template <class Real>
class PackedWeights {
 public:
  /// Adds the lags of a head to those that pack() will take. All heads have parts of one table.
  void cover(const Head& head) {
    if (head.weights.is_rotary || head.lags() == 0) return;
    const Index first = head.band.lowest + head.band.offset;
    if (lags_.size() == 0) lags_ = {first, first};
    if (first <= lags_.begin) table_ = head.weights.table;
    lags_ = {std::min(lags_.begin, first), std::max(lags_.end, first + head.lags())};
  }

  void pack(const Context& context) {
    if (lags_.size() == 0) return;
    const Index count = table_.count = lags_.size();
    stride_ = count + 2 * margin;
    Real* const rows = data_.zeros(std::max<Index>(table_.width, 1) * stride_) + margin;
    read_rows(context, table_.transposed(), rows, stride_);
    for (Index s = 0; s < table_.width; ++s)
      std::reverse(rows + s * stride_, rows + s * stride_ + count);
  }

  /// The first entry's weights for query i, from key j on.
  const Real* at(const Head& head, Index i, Index j) const {
    return data_.data() + margin + (lags_.end - 1) - (i - j + head.band.offset);
  }
  Index stride() const { return stride_; }

 private:
  static constexpr Index margin = keys_per_block;

  Rows table_;  // from the first lag on
  Span lags_;
  Buffer<Real> data_;
  Index stride_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL
