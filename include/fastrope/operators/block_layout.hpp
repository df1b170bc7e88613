// How a block Toeplitz product is cut up: along its rows into segments, so that a narrow band has
// short transforms, and across its grid into tiles, so that the spectra fit in memory.
#pragma once

#include <algorithm>

#include "fastrope/core/span.hpp"
#include "fastrope/detail/fft_negacyclic.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The convolutions that multiply by a rows × cols Toeplitz matrix that is zero outside the
/// diagonals first_lag ≤ i − j ≤ last_lag. In each, what wraps round misses the segment's rows.
class Segments {
 public:
  struct Segment {
    Span rows;
    Span cols;     // the input's entries that those meet
    Index origin;  // row i is entry i − origin of their convolution with the generator
  };

  [[gnu::noinline]] Segments(Index rows, Index cols, Index first_lag, Index last_lag)
      : rows_(Span{first_lag, cols + last_lag}.within({0, rows})),
        cols_(cols),
        first_lag_(first_lag),
        last_lag_(last_lag),
        length_(negacyclic_length(std::max({rows - first_lag, cols + last_lag, rows, cols}))),
        step_(std::max<Index>(rows, 1)) {
    // Neighbours overlap by the width of the band, which then wastes a sixth at most.
    const Index shorter = negacyclic_length(std::max<Index>(6 * (last_lag - first_lag), 2048));
    if (3 * shorter > length_) return;
    length_ = shorter;
    step_ = shorter - (last_lag - first_lag);
  }

  /// Returns the length of the transforms.
  Index length() const { return length_; }
  Index count() const { return ceil_div(rows_.size(), step_); }

  Segment operator[](Index index) const {
    const Span rows = rows_.nth(index, step_);
    const Span cols = Span{rows.begin - last_lag_, rows.end - first_lag_}.within({0, cols_});
    return {rows, cols, cols.begin + first_lag_};
  }

 private:
  Span rows_;
  Index cols_;
  Index first_lag_;
  Index last_lag_;
  Index length_;
  Index step_;
};

/// The part of a product whose spectra are in memory together.
struct TileSize {
  Index block_rows = 0;
  Index block_cols = 0;
  Index columns = 0;
  Index teams = 1;  // segments that are worked on at once, each with its own inputs and results

  Index generators() const { return block_rows * block_cols; }
  Index inputs() const { return block_cols * columns; }
  Index results() const { return block_rows * columns; }
  Index spectra() const { return generators() + teams * (inputs() + results()); }

  /// Returns the best tile of this whole product that has at most `most_spectra` spectra. That
  /// number must be at least 3.
  [[gnu::noinline]] TileSize fitted(Index segments, int threads, Index most_spectra) const {
    TileSize size = *this;
    // A lone segment keeps its inputs from tile to tile, so more block rows would gain it little.
    if (segments == 1) size.block_rows = std::min<Index>(block_rows, std::max(threads, 2));
    size.teams = segments >= 2 * Index{threads} ? threads : 1;
    if (size.spectra() > most_spectra) size.teams = 1;
    while (size.spectra() > most_spectra) {
      Index& halved = size.block_rows > 1              ? size.block_rows
                      : size.block_cols > size.columns ? size.block_cols
                                                       : size.columns;
      halved = (halved + 1) / 2;
    }
    return size;
  }
};

}  // namespace fastrope::FASTROPE_DETAIL
