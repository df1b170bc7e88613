// The product of a block matrix of Toeplitz matrices with vectors, with the transforms shared.
//
// For A × B blocks and C vectors it takes B · C transforms of the input, one of each block that is
// not zero, and A · C inverses. If their spectra do not fit, the product is cut into tiles, which
// repeat some transforms.
#pragma once

#include <algorithm>

#include "fastrope/core/span.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/operators/convolution.hpp"

namespace fastrope {

template <class Scalar>
class BlockToeplitz;

namespace detail {

/// The most rows in a ProductPiece.
inline constexpr Index rows_per_piece = 1024;

/// An addend of some rows and columns of one block row of a product.
template <class Scalar>
struct ProductPiece {
  Index block_row;
  Span rows;  // within the block
  Span columns;
  /// values[c][i − first_lag] belongs to row i and to column columns.begin + c.
  const Scalar* const* values;
  Index first_lag;
  /// For each column, Σ ‖generator‖₂ · ‖input‖₂: times convolution_rounding(), it bounds the error.
  const double* magnitudes;

  Scalar value(Index row, Index column) const {
    return values[column - columns.begin][row - first_lag];
  }
  double magnitude(Index column) const { return magnitudes[column - columns.begin]; }
};

/// The input and the output of a product, neither of which need be in memory as a whole.
template <class Scalar>
class BlockVectors {
 public:
  /// Writes the part of input `column` that one block column multiplies, and returns a bound on its
  /// 2-norm. May be called on several threads at once, and more than once.
  virtual double write_input(Index block_col, Index column, Scalar* out) const = 0;

  /// The product is the sum of the pieces. Pieces with a row in common come one after another, in
  /// an order that does not depend on timing. Rows before the first lag are zero, and in no piece.
  virtual void add_output(const ProductPiece<Scalar>& piece) = 0;

 protected:
  ~BlockVectors() = default;
};

/// Stands in for a Context where a product runs on the calling thread and reports no progress. The
/// operators then need none of the attention kernels that a Context brings with it.
struct CallingThread {
  template <class Body>
  void parallel_for(int /*threads*/, Index tasks, const Body& body) const {
    for (Index task = 0; task < tasks; ++task) body(task, 0);
  }
  void advance(double /*share*/) const {}
};

/// Keeps its buffers from one product to the next. `Runner` is Context or CallingThread.
template <class Scalar, class Runner>
class BlockMultiplier {
 public:
  /// Those of one input, one block and one result.
  static constexpr double fewest_spectra = 3;

  static double bytes_per_spectrum(Index length) {
    return sizeof(Scalar) * static_cast<double>(length + 16);
  }

  /// Holds at most `most_spectra` spectra, or fewest_spectra, and two more for each thread.
  BlockMultiplier(const Runner& runner, int threads, double most_spectra)
      : runner_(runner),
        threads_(threads),
        most_spectra_(static_cast<Index>(std::clamp(most_spectra, fewest_spectra, 0x1p20))),
        convolvers_(threads) {}

  /// Multiplies `columns` vectors by a matrix that has entries, and reports `work_share` of the
  /// call as done. Returns the most pieces that one entry of the product came in, over all block
  /// rows together.
  Index multiply(const BlockToeplitz<Scalar>& matrix, Index columns, BlockVectors<Scalar>& vectors,
                 double work_share = 0) {
    const auto& shape = matrix.shape();
    const Index length =
        convolution_length(shape.rows, shape.cols, shape.first_lag, shape.last_lag);
    if (length != length_) spectra_ = {};
    length_ = length;
    for (Index worker = 0; worker < threads_; ++worker) convolvers_[worker].prepare(length);

    const Tile whole{{0, shape.block_rows}, {0, shape.block_cols}, {0, columns}};
    const TileSize size = largest_tile(whole);
    reserve(size);
    const Index row_tiles = ceil_div(shape.block_rows, size.block_rows);
    const Index col_tiles = ceil_div(shape.block_cols, size.block_cols);
    const Index tiles = row_tiles * col_tiles * ceil_div(columns, size.columns);
    for (Index at = 0; at < tiles; ++at) {
      const Tile tile{whole.block_rows.piece(at % row_tiles, size.block_rows),
                      whole.block_cols.piece(at / row_tiles % col_tiles, size.block_cols),
                      whole.columns.piece(at / row_tiles / col_tiles, size.columns)};
      transform(matrix, vectors, tile);
      convolve(tile);
      hand_over(vectors, tile, {std::max<Index>(shape.first_lag, 0), shape.rows}, shape.first_lag);
      runner_.advance(work_share / static_cast<double>(tiles));
    }
    return shape.block_rows * col_tiles;
  }

 private:
  using Spectrum = FftBuffer<std::complex<Scalar>>;

  /// The part of a product whose spectra are in memory together.
  struct Tile {
    Span block_rows;
    Span block_cols;
    Span columns;
  };

  struct TileSize {
    Index block_rows;
    Index block_cols;
    Index columns;

    Index inputs() const { return block_cols * columns; }
    Index generators() const { return block_rows * block_cols; }
    Index results() const { return block_rows * columns; }
    Index spectra() const { return inputs() + generators() + results(); }
  };

  /// Fewer block rows cost only parallelism, so they go first. Fewer of the others repeat work.
  TileSize largest_tile(const Tile& whole) const {
    TileSize size{std::min<Index>(whole.block_rows.size(), threads_), whole.block_cols.size(),
                  whole.columns.size()};
    while (size.spectra() > most_spectra_) {
      Index& halved = size.block_rows > 1              ? size.block_rows
                      : size.block_cols > size.columns ? size.block_cols
                                                       : size.columns;
      halved = (halved + 1) / 2;
    }
    return size;
  }

  void reserve(const TileSize& size) {
    if (spectra_.size() < size.spectra()) {
      spectra_ = FixedArray<Spectrum>(size.spectra());
      for (Index at = 0; at < spectra_.size(); ++at) spectra_[at] = Spectrum(convolvers_[0].bins());
    }
    generators_at_ = size.inputs();
    results_at_ = size.inputs() + size.generators();
    norms_.resize(size.spectra());
    results_.resize(size.results());
  }

  /// The inputs' spectra stay from the first block rows to the last.
  void transform(const BlockToeplitz<Scalar>& matrix, const BlockVectors<Scalar>& vectors,
                 const Tile& tile) {
    const Index block_cols = tile.block_cols.size();
    const Index columns = tile.columns.size();
    const Index inputs = tile.block_rows.begin == 0 ? block_cols * columns : 0;
    const Index generators = tile.block_rows.size() * block_cols;
    runner_.parallel_for(threads_, inputs + generators, [&](Index task, int worker) {
      Convolver<Scalar>& convolver = convolvers_[worker];
      if (task < inputs) {
        norms_[task] = vectors.write_input(tile.block_cols.begin + task / columns,
                                           tile.columns.begin + task % columns, convolver.signal());
        return convolver.transform_input(0, matrix.shape().cols, spectra_[task].data());
      }
      const Index block = task - inputs;
      const Index slot = generators_at_ + block;
      norms_[slot] =
          matrix.write_block_(tile.block_rows.begin + block / block_cols,
                              tile.block_cols.begin + block % block_cols, convolver.signal());
      if (norms_[slot] == 0) return;
      convolver.transform_generator(convolver.signal(), matrix.shape().lags(),
                                    spectra_[slot].data());
    });
  }

  /// For each block row and column: F⁻¹ Σ over the block columns of F generator ∘ F input.
  void convolve(const Tile& tile) {
    constexpr Index cached_bins = 1024;
    const Index block_cols = tile.block_cols.size();
    const Index columns = tile.columns.size();
    runner_.parallel_for(threads_, tile.block_rows.size() * columns, [&](Index task, int worker) {
      Convolver<Scalar>& convolver = convolvers_[worker];
      const Index first_generator = generators_at_ + task / columns * block_cols;
      double magnitude = 0;
      for (Index piece = 0; piece < ceil_div(convolver.bins(), cached_bins); ++piece) {
        const Span bins = Span{0, convolver.bins()}.piece(piece, cached_bins);
        std::fill_n(convolver.product() + bins.begin, bins.size(), Scalar{0});
        for (Index block_col = 0; block_col < block_cols; ++block_col) {
          const Index generator = first_generator + block_col;
          const Index input = block_col * columns + task % columns;
          if (norms_[generator] == 0) continue;
          if (piece == 0) magnitude += norms_[generator] * norms_[input];
          convolver.template multiply<true>(spectra_[generator].data(), spectra_[input].data(),
                                            bins.begin, bins.end);
        }
      }
      auto* const result = reinterpret_cast<Scalar*>(spectra_[results_at_ + task].data());
      convolver.invert(result);
      results_[task] = result;
      norms_[results_at_ + task] = magnitude;
    });
  }

  /// The first lag is entry 0 of a generator, so row i of a convolution is at i − first_lag.
  void hand_over(BlockVectors<Scalar>& vectors, const Tile& tile, Span rows, Index first_lag) {
    runner_.parallel_for(threads_, ceil_div(rows.size(), rows_per_piece), [&](Index task, int) {
      ProductPiece<Scalar> piece{};
      piece.rows = rows.piece(task, rows_per_piece);
      piece.columns = tile.columns;
      piece.first_lag = first_lag;
      for (Index at = 0; at < tile.block_rows.size(); ++at) {
        piece.block_row = tile.block_rows.begin + at;
        piece.values = results_.data() + at * tile.columns.size();
        piece.magnitudes = norms_.data() + results_at_ + at * tile.columns.size();
        vectors.add_output(piece);
      }
    });
  }

  const Runner& runner_;
  int threads_;
  Index most_spectra_;
  Index length_ = 0;
  FixedArray<Convolver<Scalar>> convolvers_;
  FixedArray<Spectrum> spectra_;  // of a tile's inputs, then its generators, then room for results
  Buffer<double> norms_;          // beside each of those; of a result, its magnitude
  Buffer<const Scalar*> results_;
  Index generators_at_ = 0;
  Index results_at_ = 0;
};

}  // namespace detail
}  // namespace fastrope
