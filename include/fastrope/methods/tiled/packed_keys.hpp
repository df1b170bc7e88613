// Keys, values and lag weights, turned and converted to the precision of the exact kernels.
#pragma once

#include <cstring>

#include "fastrope/detail/buffer.hpp"
#include "fastrope/methods/head.hpp"

namespace fastrope::detail {

/// Zeroes the rows of keys that no query sees: a weight of 0 would not cancel a NaN.
template <class Real>
void clear_dead_rows(const Head& head, Span keys, Real* rows, Index stride) {
  for (Index j = keys.begin; j < keys.end && head.masks.live != nullptr; ++j, rows += stride) {
    if (!head.masks.live[j]) std::memset(rows, 0, to_size(stride) * sizeof(Real));
  }
}

inline constexpr Index keys_per_block = 192;
static_assert(keys_per_block % Strips::wide == 0);

/// What one worker needs to pack keys.
template <class Real>
struct Packer {
  Rotator<Real> rotator;
  Buffer<Real> rows;
  Buffer<double> wide_rows;
};

/// A span of keys, cut at the multiples of keys_per_block. A block's keys are the rows of wide
/// strips, with the last key repeated to fill them; its values are the columns of other strips.
template <class Real>
class PackedKeys {
 public:
  struct Block {
    Span keys;
    Real* key_strips;
    Real* value_strips;
  };

  [[gnu::noinline]] void reserve(const Head& head, Span range) {
    span_ = range;
    d_ = head.d();
    strips_ = Strips(head.dv());
    const Index keys = (range.size() + 2 * Strips::wide) * d_;
    keys_ = data_.resize(keys + range.size() * strips_.rows);
    values_ = keys_ + keys;
  }

  Span span() const { return span_; }

  /// The numbers of the blocks that hold some keys.
  static Span blocks_of(Span keys) {
    return keys.size() > 0 ? Span{keys.begin / keys_per_block, ceil_div(keys.end, keys_per_block)}
                           : Span{};
  }

  Block block(Index number) const {
    const Span keys = Span{0, span_.end}.piece(number, keys_per_block).within(span_);
    const Index before = keys.begin - span_.begin;
    return {keys, keys_ + round_up(before, Strips::wide) * d_, values_ + before * strips_.rows};
  }

  /// Fills in some blocks. `centre` is taken off the values first, if it is not null.
  [[gnu::noinline]] void fill(const Head& head, const Context& context, Span blocks,
                              Packer<Real>& packer, const double* centre) {
    for (Index number = blocks.begin; number < blocks.end; ++number) {
      const Block to = block(number);
      for (Index piece = 0; piece < ceil_div(to.keys.size(), keys_per_piece); ++piece) {
        const Span keys = to.keys.piece(piece, keys_per_piece);
        fill_keys(head, context, keys, packer, to.key_strips + piece * keys_per_piece * d_);
        fill_values(head, context, keys, packer, centre, to);
      }
    }
  }

 private:
  static constexpr Index keys_per_piece = 4 * Strips::wide;  // so that they stay in L1

  void fill_keys(const Head& head, const Context& context, Span keys, Packer<Real>& packer,
                 Real* out) {
    Real* const rows = packer.rows.resize(keys_per_piece * d_);
    packer.rotator.read(context, head.k, head.weights.keys, keys, rows, d_);
    clear_dead_rows(head, keys, rows, d_);
    for (Index j = keys.size(); j % Strips::wide != 0; ++j)
      std::memcpy(rows + j * d_, rows + (j - 1) * d_, to_size(d_) * sizeof(Real));
    for (Index j = 0; j < keys.size(); j += Strips::wide)
      context.kernels<Real>().transpose({rows + j * d_, d_, Strips::wide, d_}, 1, out + j * d_,
                                        Strips::wide);
  }

  void fill_values(const Head& head, const Context& context, Span keys, Packer<Real>& packer,
                   const double* centre, const Block& to) {
    const Index dv = head.dv();
    const Index count = keys.size();
    const Rows source = head.v.rows(keys);
    const auto* rows = static_cast<const Real*>(source.data);
    Index stride = source.row_stride;
    if (centre != nullptr || head.masks.live != nullptr || dv != strips_.rows ||
        source.type != scalar_type_of<Real>() || !source.is_contiguous()) {
      stride = strips_.rows;
      Real* const copy = packer.rows.zeros(count * stride);
      if (centre == nullptr) {
        read_rows(context, source, copy, stride);
      } else {
        read_rows(context, source, packer.wide_rows.resize(count * dv), dv);
        for (Index j = 0; j < count; ++j) {
          for (Index c = 0; c < dv; ++c)
            copy[j * stride + c] = static_cast<Real>(packer.wide_rows[j * dv + c] - centre[c]);
        }
      }
      clear_dead_rows(head, keys, copy, stride);
      rows = copy;
    }
    for (Index c = 0; c < strips_.rows; c += strips_.height(c)) {
      Real* const out =
          to.value_strips + c * to.keys.size() + (keys.begin - to.keys.begin) * strips_.height(c);
      (c < strips_.wide_rows ? copy_strip<Strips::wide>
                             : copy_strip<Strips::narrow>)(rows + c, stride, count, out);
    }
  }

  template <Index Height>
  static void copy_strip(const Real* rows, Index stride, Index count, Real* out) {
    for (Index j = 0; j < count; ++j)
      std::memcpy(out + j * Height, rows + j * stride, Height * sizeof(Real));
  }

  Span span_;
  Index d_ = 0;
  Strips strips_;
  Buffer<Real> data_;
  Real* keys_ = nullptr;
  Real* values_ = nullptr;
};

/// General weights, an entry of the support in each row, with room for a tile past either end.
template <class Real>
struct PackedWeights {
  static constexpr Index margin = 2 * widest_panel;

  Buffer<Real> data;
  Index stride = 0;

  void fill(const Head& head, const Context& context) {
    if (head.weights.is_rotary) return;
    const Rows& table = head.weights.table;
    stride = table.count + 2 * margin;
    data.zeros(table.width * stride + 2 * margin + table.count);
    read_rows(
        context,
        {table.data, table.type, table.width, table.count, table.column_stride, table.row_stride},
        data.data() + margin, stride);
  }

  /// The first entry's weight at i − j = difference.
  const Real* at(const Head& head, Index difference) const {
    return data.data() + margin + difference - head.band.lowest;
  }
};

}  // namespace fastrope::detail
