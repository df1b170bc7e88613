// The product of a block matrix of Toeplitz matrices with vectors, with the transforms shared.
//
// For A × B blocks and C vectors it takes one transform of each block that is not zero, and for
// each segment B · C transforms of the input and A · C inverses. If their spectra do not fit, the
// product is cut into tiles, which repeat some transforms.
#pragma once

#include <algorithm>

#include "fastrope/detail/eigen.hpp"
#include "fastrope/detail/threads/task_queue.hpp"
#include "fastrope/operators/block_layout.hpp"
#include "fastrope/operators/block_vectors.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

inline namespace FASTROPE_EIGEN {
template <class Scalar>
class BlockToeplitz;
}  // namespace FASTROPE_EIGEN

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// Stands in for a Context where a product runs on the calling thread and reports no progress. The
/// operators then need none of the attention kernels that a Context brings with it.
struct CallingThread {
  static void parallel_for(int /*threads*/, Index tasks, TaskRef body) {
    for (Index task = 0; task < tasks; ++task) body(task, 0);
  }
  static void advance(double /*share*/) {}
  template <class Real>
  static const Kernels<Real>& kernels() {
    return *kernels_of<Real, kernel_part::spectrum>(best_instruction_set());
  }
};

/// A product needs at least the spectra of one input, one block and one result.
inline constexpr double fewest_spectra = 3;
/// The twiddle factors, and making them, take the room of this many spectra.
inline constexpr double spectra_for_twiddles = 2;

/// Returns the unused entries between the real and the imaginary parts of a spectrum. Without them,
/// the parts of a long one evict each other from the first cache, and on Zen a level of the
/// transform then takes four times as long. The gap is an odd number of cache lines in float, and
/// about half of the 4 KB after which the cache's sets repeat.
inline Index spectrum_gap(Index length) {
  return length >= Index{1} << 16 ? 528 : 0;
}

/// Returns the entries from one spectrum to the next. The last 80 keep neighbours in different sets
/// of the cache.
inline Index spectrum_stride(Index length) {
  return length + spectrum_gap(length) + 80;
}

/// Returns the bytes of one spectrum, together with the pointer and the norm that are kept beside
/// it.
inline double bytes_per_spectrum(Index length, std::size_t scalar_bytes) {
  return static_cast<double>(scalar_bytes * to_size(spectrum_stride(length)) + 16);
}

/// Multiplies block matrices, and keeps its buffers from one product to the next. `Runner` is
/// Context or CallingThread.
template <class Scalar, class Runner>
class BlockMultiplier {
 public:
  /// Holds at most `most_spectra` spectra, or fewest_spectra, and the twiddles.
  BlockMultiplier(const Runner& runner, int threads, double most_spectra)
      : runner_(runner),
        kernels_(*runner.template kernels<Scalar>().spectrum),
        threads_(threads),
        most_spectra_(static_cast<Index>(std::clamp(most_spectra, fewest_spectra, 0x1p20))),
        fft_(kernels_) {}

  /// Makes room for products of up to this size, which spares them growing one after another.
  void reserve(const Segments& segments, const TileSize& whole) {
    size_ = whole.fitted(segments.count(), threads_, most_spectra_);
    fft_.prepare(segments.length(), spectrum_gap(segments.length()));
    const Index stride = spectrum_stride(segments.length());
    if (memory_.size() < size_.spectra() * stride) {
      memory_ = {};
      resize_on_huge_pages(memory_, size_.spectra() * stride);
    }
    spectra_.resize(size_.spectra());
    norms_.resize(size_.spectra());
    for (Index slot = 0; slot < size_.spectra(); ++slot) spectra_[slot] = room_of(slot);
  }

  /// Multiplies `columns` vectors by a matrix that has entries, and reports `work_share` of the
  /// call as done. Returns the most addends that one entry of the product came in, over all block
  /// rows together.
  Index multiply(const BlockToeplitz<Scalar>& matrix, Index columns, BlockVectors<Scalar>& vectors,
                 double work_share = 0) {
    gain_ = 1;
    return run(matrix, true, columns, vectors, work_share);
  }

  /// The same for a matrix of one block, which is `gain` times that of the last multiply(). Its
  /// generator is not transformed again.
  Index multiply_again(const BlockToeplitz<Scalar>& matrix, double gain, Index columns,
                       BlockVectors<Scalar>& vectors, double work_share) {
    gain_ = gain;
    return run(matrix, false, columns, vectors, work_share);
  }

 private:
  Index run(const BlockToeplitz<Scalar>& matrix, bool is_new, Index columns,
            BlockVectors<Scalar>& vectors, double work_share) {
    const auto& shape = matrix.shape();
    const Segments segments(shape.rows, shape.cols, shape.first_lag, shape.last_lag);
    reserve(segments, {shape.block_rows, shape.block_cols, columns});
    const Index row_tiles = ceil_div(shape.block_rows, size_.block_rows);
    const Index col_tiles = ceil_div(shape.block_cols, size_.block_cols);
    const Index tiles = row_tiles * col_tiles * ceil_div(columns, size_.columns);
    for (Index at = 0; at < tiles; ++at) {
      tile_.block_rows = Span{0, shape.block_rows}.nth(at % row_tiles, size_.block_rows);
      tile_.block_cols =
          Span{0, shape.block_cols}.nth(at / row_tiles % col_tiles, size_.block_cols);
      tile_.columns = Span{0, columns}.nth(at / row_tiles / col_tiles, size_.columns);
      tile_.has_new_inputs = segments.count() > 1 || tile_.block_rows.begin == 0;
      if (is_new) transform_generators(matrix);
      spread(static_cast<int>(size_.teams), segments.count(), [&](Index index, int team) {
        Work work{segments[index], size_.teams == 1 ? threads_ : 1, 0, 0};
        work.inputs = size_.generators() + team * (size_.inputs() + size_.results());
        work.results = work.inputs + size_.inputs();
        // With one block row an input is read only once. So each result overwrites the first input
        // of its column, and its own room is never touched.
        if (shape.block_rows == 1)
          std::copy_n(&spectra_[work.inputs], tile_.results(), &spectra_[work.results]);
        if (tile_.has_new_inputs) split_inputs(work, vectors);
        multiply_leaves(work);
        join_results(work);
        hand_over(work, vectors);
        runner_.advance(work_share / static_cast<double>(tiles * segments.count()));
      });
    }
    return shape.block_rows * col_tiles;
  }

  struct Tile {
    Span block_rows;
    Span block_cols;
    Span columns;
    bool has_new_inputs = true;  // else their spectra are there from the tile before

    Index inputs() const { return block_cols.size() * columns.size(); }
    Index results() const { return block_rows.size() * columns.size(); }
  };

  /// One segment of the tile, with the threads and the first slots that it has to itself.
  struct Work {
    Segments::Segment segment;
    int threads;
    Index inputs;
    Index results;
  };

  Scalar* room_of(Index slot) { return memory_.data() + slot * spectrum_stride(2 * fft_.points()); }

  void spread(int threads, Index tasks, TaskRef body) const {
    if (threads == 1) return CallingThread::parallel_for(1, tasks, body);
    runner_.parallel_for(threads, tasks, body);
  }

  void transform_generators(const BlockToeplitz<Scalar>& matrix) {
    const Index block_cols = tile_.block_cols.size();
    spread(threads_, tile_.block_rows.size() * block_cols, [&](Index slot, int) {
      Scalar* const signal = room_of(slot);
      norms_[slot] = matrix.write_block_(tile_.block_rows.begin + slot / block_cols,
                                         tile_.block_cols.begin + slot % block_cols, signal);
      spectra_[slot] = norms_[slot] == 0 ? nullptr : signal;
      if (norms_[slot] == 0) return;
      fft_.pad_and_split(signal, matrix.shape().lags());
      for (Index leaf = 0; leaf < fft_.leaves(); ++leaf) fft_.forward_leaf(signal, leaf);
    });
  }

  void split_inputs(const Work& work, const BlockVectors<Scalar>& vectors) {
    const Index columns = tile_.columns.size();
    spread(work.threads, tile_.inputs(), [&](Index input, int) {
      Scalar* const signal = spectra_[work.inputs + input];
      norms_[work.inputs + input] =
          vectors.write_input(tile_.block_cols.begin + input / columns,
                              tile_.columns.begin + input % columns, work.segment.cols, signal);
      fft_.pad_and_split(signal, work.segment.cols.size());
    });
  }

  /// For each block row and column of the product, sums the entrywise products of the spectra of a
  /// generator and an input over the block columns. The lower levels of the transforms run just
  /// before and after that, while a leaf is in the cache.
  void multiply_leaves(const Work& work) {
    constexpr Index leaves_per_step = 4;
    // A task must hold whole branches. Both numbers are powers of 4, so the larger does.
    const Index leaves_per_task = std::max(leaves_per_step, fft_.leaves_per_branch());
    spread(work.threads, ceil_div(fft_.leaves(), leaves_per_task), [&](Index task, int) {
      const Span leaves = Span{0, fft_.leaves()}.nth(task, leaves_per_task);
      for (Index step = 0; step * leaves_per_step < leaves.size(); ++step) {
        for (Index column = 0; column < tile_.columns.size(); ++column)
          multiply_column(work, column, leaves.nth(step, leaves_per_step));
      }
    });
  }

  void multiply_column(const Work& work, Index column, Span leaves) {
    const Index columns = tile_.columns.size();
    Scalar* const* const inputs = spectra_.data() + work.inputs + column;
    SpectrumProduct<Scalar> product;
    product.inputs = inputs;
    product.input_step = columns;
    product.terms = tile_.block_cols.size();
    product.count = fft_.leaf_points();
    product.gain = static_cast<Scalar>(gain_ / static_cast<double>(fft_.points()));
    for (Index term = 0; term < product.terms && tile_.has_new_inputs; ++term) {
      for (Index leaf = leaves.begin; leaf < leaves.end; ++leaf)
        fft_.forward_leaf(inputs[term * columns], leaf);
    }
    for (Index row = 0; row < tile_.block_rows.size(); ++row) {
      product.generators = spectra_.data() + row * product.terms;
      product.out = fft_.points_of(spectra_[work.results + row * columns + column]);
      for (Index leaf = leaves.begin; leaf < leaves.end; ++leaf) {
        product.first = leaf * product.count;
        kernels_.multiply_spectra(product);
        fft_.inverse_leaf(product.out.data, leaf);
      }
    }
  }

  void join_results(const Work& work) {
    const Index block_cols = tile_.block_cols.size();
    const Index columns = tile_.columns.size();
    spread(work.threads, tile_.results(), [&](Index result, int) {
      fft_.join(spectra_[work.results + result]);
      double magnitude = 0;
      for (Index block_col = 0; block_col < block_cols; ++block_col) {
        const double generator = norms_[result / columns * block_cols + block_col];
        if (generator == 0) continue;
        magnitude += generator * norms_[work.inputs + block_col * columns + result % columns];
      }
      norms_[work.results + result] = gain_ * magnitude;
    });
  }

  void hand_over(const Work& work, BlockVectors<Scalar>& vectors) {
    const Span all = work.segment.rows;
    const Index origin = work.segment.origin;
    const Index middle = std::clamp(origin + fft_.points(), all.begin, all.end);
    hand_over_half(work, {all.begin, middle}, origin, vectors);
    hand_over_half(work, {middle, all.end}, origin - fft_.gap(), vectors);
  }

  /// `rows` lie on one side of the gap in the results, where row i is entry i − origin.
  void hand_over_half(const Work& work, Span rows, Index origin, BlockVectors<Scalar>& vectors) {
    spread(work.threads, ceil_div(rows.size(), rows_per_addend), [&](Index task, int) {
      ProductAddend<Scalar> addend{};
      addend.rows = rows.nth(task, rows_per_addend);
      addend.columns = tile_.columns;
      addend.origin = origin;
      for (Index row = 0; row < tile_.block_rows.size(); ++row) {
        const Index slot = work.results + row * tile_.columns.size();
        addend.block_row = tile_.block_rows.begin + row;
        addend.values = spectra_.data() + slot;
        addend.magnitudes = norms_.data() + slot;
        vectors.add_output(addend);
      }
    });
  }

  const Runner& runner_;
  const SpectrumKernels<Scalar>& kernels_;
  int threads_;
  Index most_spectra_;
  double gain_ = 1;
  NegacyclicFft<Scalar> fft_;
  TileSize size_;
  Tile tile_;  // the one being worked on
  Buffer<Scalar> memory_;
  /// Each spectrum has a numbered slot. The generators come first, and are null if their block is
  /// zero. Then come the inputs and the results of each team.
  Buffer<Scalar*> spectra_;
  Buffer<double> norms_;  // beside each of those; of a result, its magnitude
};

}  // namespace FASTROPE_DETAIL
}  // namespace fastrope
