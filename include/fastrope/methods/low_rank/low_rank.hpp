// The expansion for rotary weights, where each monomial is an outer product and needs no FFT.
//
// A row takes whole chunks of keys from their sums, and the rest of the keys it sees as edges. Step
// s answers the rows whose keys end in chunk s, and then adds that chunk. Without a causal mask or
// a window there is one sum, of all keys, and no rest.
#pragma once

#include <algorithm>
#include <type_traits>
#include <vector>

#include "fastrope/methods/low_rank/query_applier.hpp"
#include "fastrope/methods/low_rank/window_sums.hpp"

namespace fastrope::detail {

/// Sums over keys, in the layout of a FeatureMap and times its weights, and what their bound needs
/// to know of them.
struct KeySums {
  std::vector<double> entries;
  double keys = 0;
  double additions = 0;   // the longest chain of additions behind an entry
  double recentring = 1;  // how much moving the values' centre may have magnified rounding
};

/// The sums of each chunk of some keys, kept by a pass over the keys alone so that a later pass
/// with the queries need not form them again.
struct ChunkSums {
  Buffer<double> entries;  // the sums of one chunk after those of another
  bool complete = false;   // false while they are written, true while they are read
  Index next = 0;          // the chunk to write or read
};

/// A wave is the chunks whose sums are formed at once.
inline Index chunks_per_wave(Index sums_size, int threads) {
  return threads * std::clamp<Index>((Index{1} << 17) / sums_size, 1, 8);
}

/// The chunks, from the first on, of which a left window hides some key from a query.
inline Index leaving_chunks(const Head& head, Index chunk) {
  return ceil_div(std::min(head.keys_of(head.m() - 1).begin, head.n()), chunk);
}

/// How many of them are held at once.
inline Index window_chunks(const Head& head, Index chunk) {
  return std::min(leaving_chunks(head, chunk), head.lags() / chunk + 2);
}

/// Bounds the working memory without a left window: the sums, a wave of their parts and prefixes,
/// and the workers' tables.
inline double low_rank_bytes(Index d, Index dv, int degree, int threads) {
  const auto terms = static_cast<double>(monomial_count(d, degree));
  const double sums = (terms + 2 * feature_step) * static_cast<double>(dv + 1) + degree + 32;
  const auto wave =
      static_cast<double>(chunks_per_wave(static_cast<Index>(std::min(sums, 0x1p40)), threads));
  const double table =
      static_cast<double>(monomial_count(d, (degree + 1) / 2)) + static_cast<double>(d + dv + 2);
  const double worker = 8 * (key_stride<double> + query_group<double>)*table +
                        static_cast<double>(64 * keys_per_sum * (d + dv + 8)) + 3e5;
  return sums * (16 + 16 * wave) + 24 * terms + threads * worker;
}

template <class Real>
class LowRank {
 public:
  /// `sums` holds keys that come before the head's own, and that every row sees. With `kept`, the
  /// keys are summed chunk by chunk, into it or from it.
  LowRank(const ExpansionJob& job, const FeatureMap& map, KeySums& sums, FinishedRows& finished,
          ChunkSums* kept = nullptr)
      : job_(job),
        head_(job.head),
        context_(job.context),
        map_(map),
        sums_(sums),
        finished_(finished),
        kept_(kept),
        chunk_(job.plan.chunk),
        leaving_(head_.m() > 0 ? leaving_chunks(head_, chunk_) : 0),
        earlier_keys_(sums.keys),
        threads_(context_.threads_for(
            static_cast<double>(head_.m() + head_.n() - head_.n() % keys_per_sum) *
            (static_cast<double>(map.size()) / 16 + 100))),
        summers_(threads_),
        appliers_(threads_),
        share_(head_.work_share * (1 - job.plan.exact_share) /
               static_cast<double>(head_.m() + head_.n() + 1)) {}

  /// Answers every row and adds the first `folded` keys to the sums: all of them, or whole chunks.
  /// Keys that leave a window are not in the sums afterwards. Returns the largest bound of a row
  /// that passed.
  double run(Index folded) {
    folded_ = folded;
    const Index chunks = ceil_div(folded, chunk_);
    const Index seen = std::max<Index>(head_.keys_of(0).end, 0);
    Span steps{head_.m() == 0 || seen >= folded ? chunks : seen / chunk_, chunks};
    if (leaving_ > 0) {
      window_.reserve(context_, map_, window_chunks(head_, chunk_));
      steps = {0, (head_.m() - head_.band.lowest) / chunk_ + 1};
    }
    add_keys(keys_of({0, steps.begin}));
    const Index wave = chunks_per_wave(map_.size(), threads_);
    for (Index at = 0; at < ceil_div(steps.size(), wave); ++at) run_wave(steps.piece(at, wave));
    answer_from_all({steps.size() > 0 ? first_row_of(steps.end) : 0, head_.m()});
    double bound = 0;
    for (Index worker = 0; worker < threads_; ++worker)
      bound = std::max(bound, appliers_[worker].finisher.largest_bound);
    return bound;
  }

 private:
  Span keys_of(Span chunks) const {
    return {std::min(chunks.begin * chunk_, folded_), std::min(chunks.end * chunk_, folded_)};
  }

  /// Row i sees the keys before i − lowest + 1.
  Index first_row_of(Index step) const {
    return step == 0 ? 0 : std::clamp<Index>(step * chunk_ + head_.band.lowest - 1, 0, head_.m());
  }

  Span rows_of(Index step) const { return {first_row_of(step), first_row_of(step + 1)}; }

  /// The chunks that every row of a step sees whole.
  Span chunks_of(Index step) const {
    const Index first_key = head_.keys_of(first_row_of(step + 1) - 1).begin;
    return {std::min(ceil_div(first_key, chunk_), step), step};
  }

  /// Writes the plain sums of each `length` of the keys to parts_, one after another.
  void sum_parts(Span keys, Index length) {
    const Index count = ceil_div(keys.size(), length);
    const Index size = map_.size();
    parts_.resize(count * size);
    context_.parallel_for(threads_, count, [&](Index at, int worker) {
      Real* const part = parts_.data() + at * size;
      double* const kept = kept_ ? kept_->entries.data() + (kept_->next + at) * size : nullptr;
      if (kept != nullptr && kept_->complete) return narrow_sums(context_, kept, size, part);
      summers_[worker].sum(job_, map_, keys.piece(at, length), part);
      if (kept != nullptr) std::copy_n(part, size, kept);
      context_.advance(share_ * static_cast<double>(keys.piece(at, length).size()));
    });
    if (kept_ != nullptr) kept_->next += count;
    sums_.keys += static_cast<double>(keys.size());
    sums_.additions += static_cast<double>(count);
  }

  void for_each_slice(TaskRef body) const {
    const int threads =
        std::min(threads_, context_.threads_for(static_cast<double>(parts_.size())));
    context_.parallel_for(threads, ceil_div(map_.size(), entries_per_slice), body);
  }

  Span slice_at(Index at) const { return Span{0, map_.size()}.piece(at, entries_per_slice); }

  void add_part(Index part, Span slice) {
    context_.kernels<Real>().features.add_weighted(
        sums_.entries.data() + slice.begin, map_.weights() + slice.begin,
        parts_.data() + part * map_.size() + slice.begin, slice.size());
  }

  /// Adds keys that every row sees.
  void add_keys(Span keys) {
    const Index even_share = round_up(ceil_div(keys.size() + 1, threads_), query_group<float>);
    const Index length =
        kept_ != nullptr ? chunk_ : std::min(pieces_per_part * tokens_per_piece, even_share);
    const Index wave = chunks_per_wave(map_.size(), threads_) * length;
    for (Index at = 0; at < ceil_div(keys.size(), wave); ++at) {
      sum_parts(keys.piece(at, wave), length);
      for_each_slice([&](Index slice, int) {
        for (Index part = 0; part < parts_.size() / map_.size(); ++part)
          add_part(part, slice_at(slice));
      });
    }
  }

  /// Writes a slice of the sums that the rows of a step take.
  void write_prefix(Index step, Span slice, Real* out) {
    const double* sums = sums_.entries.data() + slice.begin;
    alignas(64) double with_window[entries_per_slice];
    if (leaving_ > 0) {
      std::copy_n(sums, slice.size(), with_window);
      window_.add_from(chunks_of(step).begin, slice, with_window);
      sums = with_window;
    }
    narrow_sums(context_, sums, slice.size(), out + slice.begin);
  }

  void run_wave(Span steps) {
    const Index size = map_.size();
    sum_parts(keys_of(steps), chunk_);
    prefixes_.resize(steps.size() * size);
    for_each_slice([&](Index number, int) {
      const Span slice = slice_at(number);
      for (Index at = 0, step = steps.begin; step < steps.end; ++at, ++step) {
        if (rows_of(step).size() > 0) write_prefix(step, slice, prefixes_.data() + at * size);
        if (step < leaving_) {
          window_.push(slice, parts_.data() + at * size + slice.begin);
        } else if (at * size < parts_.size()) {
          add_part(at, slice);
        }
      }
    });
    context_.parallel_for(threads_, steps.size(), [&](Index at, int worker) {
      const Span rows = rows_of(steps.begin + at);
      const Span summed = keys_of(chunks_of(steps.begin + at));
      const Index length = rows.size() <= keys_per_sum ? keys_per_sum : tokens_per_piece;
      for (Index part = 0; part < ceil_div(rows.size(), length); ++part)
        answer(prefixes_.data() + at * size, summed, rows.piece(part, length), worker);
    });
  }

  void answer_from_all(Span rows) {
    const Real* data = nullptr;
    if constexpr (std::is_same_v<Real, double>) {
      data = sums_.entries.data();
    } else {
      narrow_sums(context_, sums_.entries.data(), map_.size(), prefixes_.resize(map_.size()));
      data = prefixes_.data();
    }
    const Index tasks = round_up(ceil_div(rows.size() + 1, tokens_per_piece), threads_);
    const Index length = round_up(ceil_div(rows.size() + 1, tasks), query_group<float>);
    context_.parallel_for(threads_, ceil_div(rows.size(), length), [&](Index at, int worker) {
      answer(data, {0, folded_}, rows.piece(at, length), worker);
    });
  }

  /// `data` has the sums of the earlier keys and of the `summed` ones.
  void answer(const Real* data, Span summed, Span rows, int worker) {
    SumsView<Real> sums;
    sums.data = data;
    sums.keys = earlier_keys_ + static_cast<double>(summed.size());
    sums.rounding = sums_.recentring *
                    feature_rounding(std::is_same_v<Real, double>, context_.kernels<Real>().lanes,
                                     job_.plan.degree, map_.monomials.size(), sums_.additions);
    appliers_[worker].apply(job_, map_, finished_, sums, summed, rows);
    context_.advance(share_ * static_cast<double>(rows.size()));
  }

  ExpansionJob job_;
  const Head& head_;
  const Context& context_;
  const FeatureMap& map_;
  KeySums& sums_;
  FinishedRows& finished_;
  ChunkSums* kept_;
  Index chunk_;
  Index leaving_;  // so many chunks go to window_, and the rest to sums_
  Index folded_ = 0;
  double earlier_keys_;
  int threads_;
  FixedArray<KeySummer<Real>> summers_;
  FixedArray<QueryApplier<Real>> appliers_;
  double share_;  // of the call's work, for each token of each pass
  Buffer<Real> parts_;
  Buffer<Real> prefixes_;
  WindowSums<Real> window_;
};

/// Returns the largest bound of a row that passed.
inline double run_low_rank(const ExpansionJob& job, FinishedRows& finished) {
  const Head& head = job.head;
  const ExpansionPlan& plan = job.plan;
  const FeatureMap map(job.context, head.d(), head.dv(), plan.degree, plan.lean);
  KeySums sums;
  sums.entries = std::vector<double>(to_size(map.size()));
  if (plan.in_double) return LowRank<double>(job, map, sums, finished).run(head.n());
  return LowRank<float>(job, map, sums, finished).run(head.n());
}

}  // namespace fastrope::detail
