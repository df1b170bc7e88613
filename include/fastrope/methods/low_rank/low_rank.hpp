// The expansion for rotary weights, where each monomial is an outer product and needs no FFT.
//
// Without a causal mask or a window, all keys are summed, and then every row is answered from those
// sums. Otherwise the keys are cut into chunks. A row takes the chunks that it sees whole from
// their sums, and the rest of its keys as edges. So for each chunk in turn, we answer the rows
// whose keys end in it, and then add it to the sums.
#pragma once

#include <algorithm>
#include <type_traits>
#include <vector>

#include "fastrope/methods/low_rank/query_applier.hpp"
#include "fastrope/methods/low_rank/window_sums.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The sums over some keys, in the layout of a FeatureMap and multiplied by its weights, together
/// with what is needed to bound their rounding.
struct KeySums {
  std::vector<double> entries;
  double keys = 0;
  double additions = 0;   // No entry has a longer chain of additions behind it.
  double recentring = 1;  // Moving the values' centre magnified rounding by at most this.
};

/// The sums of each chunk of some keys, kept by a pass over the keys alone so that a later pass
/// with the queries need not form them again.
struct ChunkSums {
  Buffer<double> entries;  // The sums of the chunks follow one another.
  bool complete = false;   // This is false while they are written, and true afterwards.
  Index next = 0;          // This chunk is the next to be written or read.
};

/// Returns how many chunks have their sums formed in one parallel loop. Each thread gets several if
/// the sums are small.
inline Index chunks_at_once(Index sums_size, int threads) {
  return threads * std::clamp<Index>((Index{1} << 17) / sums_size, 1, 8);
}

/// Returns how many chunks, from the first on, hold a key that a left window hides from some query.
inline Index leaving_chunks(const Head& head, Index chunk) {
  return ceil_div(std::min(head.keys_of(head.m() - 1).begin, head.n()), chunk);
}

/// Returns how many of those chunks have their sums kept at one time.
inline Index window_chunks(const Head& head, Index chunk) {
  return std::min(leaving_chunks(head, chunk), head.lags() / chunk + 2);
}

/// Bounds the working memory without a left window. It counts the sums, the partial sums and the
/// prefixes of the chunks that are worked on at once, and each worker's tables.
inline double low_rank_bytes(Index d, Index dv, int degree, int threads) {
  const auto terms = static_cast<double>(monomial_count(d, degree));
  const double sums = (terms + 2 * feature_step) * static_cast<double>(dv + 1) + degree + 32;
  const auto at_once =
      static_cast<double>(chunks_at_once(static_cast<Index>(std::min(sums, 0x1p40)), threads));
  const double table =
      static_cast<double>(monomial_count(d, (degree + 1) / 2)) + static_cast<double>(d + dv + 2);
  const double worker = 8 * (key_stride<double> + query_group<double>)*table +
                        static_cast<double>(64 * keys_per_sum * (d + dv + 8)) + 3e5;
  return sums * (16 + 16 * at_once) + 24 * terms + threads * worker;
}

/// Runs low_rank on one head, with Real as the working precision. A chunk's partial sums are the
/// plain sums of its own keys. Its prefix is the total of the earlier chunks that its rows see
/// whole.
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
    const Index count = ceil_div(folded, chunk_);
    const Index seen = std::max<Index>(head_.keys_of(0).end, 0);
    // Every row sees the chunks before these, so they can be added without answering any.
    Span chunks{head_.m() == 0 || seen >= folded ? count : seen / chunk_, count};
    if (leaving_ > 0) {
      window_.reserve(context_, map_, window_chunks(head_, chunk_));
      chunks = {0, (head_.m() - head_.band.lowest) / chunk_ + 1};
    }
    add_keys(keys_of({0, chunks.begin}));
    const Index at_once = chunks_at_once(map_.size(), threads_);
    for (Index at = 0; at < ceil_div(chunks.size(), at_once); ++at)
      run_chunks(chunks.nth(at, at_once));
    answer_from_all({chunks.size() > 0 ? first_row_of(chunks.end) : 0, head_.m()});
    double bound = 0;
    for (Index worker = 0; worker < threads_; ++worker)
      bound = std::max(bound, appliers_[worker].finisher.largest_bound);
    return bound;
  }

 private:
  Span keys_of(Span chunks) const {
    return {std::min(chunks.begin * chunk_, folded_), std::min(chunks.end * chunk_, folded_)};
  }

  /// Returns the first row whose keys end in this chunk or a later one. Row i sees the keys before
  /// i − lowest + 1.
  Index first_row_of(Index chunk) const {
    return chunk == 0 ? 0 : std::clamp<Index>(chunk * chunk_ + head_.band.lowest - 1, 0, head_.m());
  }

  Span rows_ending_in(Index chunk) const { return {first_row_of(chunk), first_row_of(chunk + 1)}; }

  /// Returns the chunks that are seen whole by every row whose keys end in this chunk.
  Span seen_whole_from(Index chunk) const {
    const Index first_key = head_.keys_of(first_row_of(chunk + 1) - 1).begin;
    return {std::min(ceil_div(first_key, chunk_), chunk), chunk};
  }

  /// Cuts the keys into chunks of this length, and writes their partial sums one after another.
  void form_partial_sums(Span keys, Index length) {
    const Index count = ceil_div(keys.size(), length);
    const Index size = map_.size();
    partial_sums_.resize(count * size);
    context_.parallel_for(threads_, count, [&](Index at, int worker) {
      Real* const partial = partial_sums_.data() + at * size;
      double* const kept = kept_ ? kept_->entries.data() + (kept_->next + at) * size : nullptr;
      if (kept != nullptr && kept_->complete) return narrow_sums(context_, kept, size, partial);
      summers_[worker].sum(job_, map_, keys.nth(at, length), partial);
      if (kept != nullptr) std::copy_n(partial, size, kept);
      context_.advance(share_ * static_cast<double>(keys.nth(at, length).size()));
    });
    if (kept_ != nullptr) kept_->next += count;
    sums_.keys += static_cast<double>(keys.size());
    sums_.additions += static_cast<double>(count);
  }

  /// Calls `body` in parallel with the number of each range of the entries of the sums.
  void for_each_range(TaskRef body) const {
    const int threads =
        std::min(threads_, context_.threads_for(static_cast<double>(partial_sums_.size())));
    context_.parallel_for(threads, ceil_div(map_.size(), entries_per_range), body);
  }

  Span range_at(Index at) const { return Span{0, map_.size()}.nth(at, entries_per_range); }

  void add_partial_sums(Index at, Span range) {
    context_.kernels<Real>().features.add_weighted(
        sums_.entries.data() + range.begin, map_.weights() + range.begin,
        partial_sums_.data() + at * map_.size() + range.begin, range.size());
  }

  /// Adds keys that every row sees.
  void add_keys(Span keys) {
    const Index even_share = round_up(ceil_div(keys.size() + 1, threads_), query_group<float>);
    const Index length =
        kept_ != nullptr ? chunk_ : std::min(most_blocks_per_chunk * tokens_per_block, even_share);
    const Index keys_at_once = chunks_at_once(map_.size(), threads_) * length;
    for (Index at = 0; at < ceil_div(keys.size(), keys_at_once); ++at) {
      form_partial_sums(keys.nth(at, keys_at_once), length);
      for_each_range([&](Index number, int) {
        for (Index chunk = 0; chunk < partial_sums_.size() / map_.size(); ++chunk)
          add_partial_sums(chunk, range_at(number));
      });
    }
  }

  /// Writes one range of the entries of a chunk's prefix.
  void write_prefix(Index chunk, Span range, Real* out) {
    const double* sums = sums_.entries.data() + range.begin;
    alignas(64) double with_window[entries_per_range];
    if (leaving_ > 0) {
      std::copy_n(sums, range.size(), with_window);
      window_.add_from(seen_whole_from(chunk).begin, range, with_window);
      sums = with_window;
    }
    narrow_sums(context_, sums, range.size(), out + range.begin);
  }

  /// Sums these chunks in parallel, adds them up in order, and then answers in parallel the rows
  /// whose keys end in them.
  void run_chunks(Span chunks) {
    const Index size = map_.size();
    form_partial_sums(keys_of(chunks), chunk_);
    prefixes_.resize(chunks.size() * size);
    for_each_range([&](Index number, int) {
      const Span range = range_at(number);
      for (Index at = 0, chunk = chunks.begin; chunk < chunks.end; ++at, ++chunk) {
        if (rows_ending_in(chunk).size() > 0)
          write_prefix(chunk, range, prefixes_.data() + at * size);
        if (chunk < leaving_) {
          window_.push(range, partial_sums_.data() + at * size + range.begin);
        } else if (at * size < partial_sums_.size()) {
          add_partial_sums(at, range);
        }
      }
    });
    context_.parallel_for(threads_, chunks.size(), [&](Index at, int worker) {
      const Span rows = rows_ending_in(chunks.begin + at);
      const Span summed = keys_of(seen_whole_from(chunks.begin + at));
      const Index length = rows.size() <= keys_per_sum ? keys_per_sum : tokens_per_block;
      for (Index block = 0; block < ceil_div(rows.size(), length); ++block)
        answer(prefixes_.data() + at * size, summed, rows.nth(block, length), worker);
    });
  }

  /// Answers rows that see all the keys that have been summed.
  void answer_from_all(Span rows) {
    const Real* data = nullptr;
    if constexpr (std::is_same_v<Real, double>) {
      data = sums_.entries.data();
    } else {
      narrow_sums(context_, sums_.entries.data(), map_.size(), prefixes_.resize(map_.size()));
      data = prefixes_.data();
    }
    const Index tasks = round_up(ceil_div(rows.size() + 1, tokens_per_block), threads_);
    const Index length = round_up(ceil_div(rows.size() + 1, tasks), query_group<float>);
    context_.parallel_for(threads_, ceil_div(rows.size(), length), [&](Index at, int worker) {
      answer(data, {0, folded_}, rows.nth(at, length), worker);
    });
  }

  /// Answers one block of rows. `data` holds the sums of the keys that come before the head's own,
  /// and of the `summed` ones.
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
  Index leaving_;  // This many chunks go to window_, and the later ones to sums_.
  Index folded_ = 0;
  double earlier_keys_;
  int threads_;
  FixedArray<KeySummer<Real>> summers_;
  FixedArray<QueryApplier<Real>> appliers_;
  double share_;  // Each token of each pass is this share of the call's work.
  Buffer<Real> partial_sums_;
  Buffer<Real> prefixes_;
  WindowSums<Real> window_;
};

/// Runs low_rank on a whole head, and returns the largest bound of a row that met the tolerance.
template <class Float = float, class Double = double>
double run_low_rank(const ExpansionJob& job, FinishedRows& finished) {
  const Head& head = job.head;
  const ExpansionPlan& plan = job.plan;
  const FeatureMap map(job.context, head.d(), head.dv(), plan.degree, plan.lean);
  KeySums sums;
  sums.entries = std::vector<double>(to_size(map.size()));
  if (plan.in_double) return LowRank<Double>(job, map, sums, finished).run(head.n());
  return LowRank<Float>(job, map, sums, finished).run(head.n());
}

}  // namespace fastrope::FASTROPE_DETAIL
