// The expansion for rotary weights, where each monomial is an outer product and needs no FFT.
//
// A row takes whole chunks of keys from a prefix sum, and the rest of the keys it sees exactly.
// Without a causal mask there is one prefix, of all keys, and no rest.
#pragma once

#include <algorithm>
#include <type_traits>
#include <vector>

#include "fastrope/methods/low_rank/query_features.hpp"

namespace fastrope::detail {

/// Sums over keys, in the layout of a FeatureMap, and what their bound needs to know of them.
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

/// A wave is the chunks whose sums are in memory at once.
inline Index chunks_per_wave(Index sums_size, int threads) {
  return threads * std::clamp<Index>((Index{1} << 17) / sums_size, 1, 8);
}

/// Bounds the working memory: the sums, a wave of their parts and prefixes, and the workers'
/// tables.
inline double low_rank_bytes(Index d, Index dv, int degree, Index chunk, int threads) {
  const auto terms = static_cast<double>(monomial_count(d, degree));
  const double sums = terms * static_cast<double>(Strips(dv + 1).rows) + degree + 1;
  const auto wave =
      static_cast<double>(chunks_per_wave(static_cast<Index>(std::min(sums, 0x1p40)), threads));
  const double table =
      static_cast<double>(monomial_count(d, (degree + 1) / 2)) + static_cast<double>(d + dv + 2);
  const double worker = 8 * (keys_per_sum + 2 * widest_panel) * table +
                        static_cast<double>(64 * chunk * (d + dv + 8)) + 3e5;
  return sums * (8 + 16 * wave) + 16 * terms + threads * worker;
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
        plan_(job.plan),
        context_(job.context),
        map_(map),
        sums_(sums),
        finished_(finished),
        kept_(kept),
        threads_(context_.threads_for(
            static_cast<double>(head_.m() + head_.n() - head_.n() % keys_per_sum) *
            static_cast<double>(map.size()) / 8)),
        summers_(threads_),
        appliers_(threads_),
        share_(head_.work_share * (1 - plan_.exact_share) /
               static_cast<double>(head_.m() + head_.n() + 1)) {}

  /// Answers every row and adds the first `folded` keys to the sums: all of them, or whole chunks.
  /// Returns the largest bound of a row that passed.
  double run(Index folded) {
    const Index seen = std::max<Index>(head_.keys_of(0).end, 0);
    Index done = head_.m() == 0 || seen >= folded ? folded : seen / plan_.chunk * plan_.chunk;
    add_keys({0, done});
    Index row = 0;
    const Index wave = chunks_per_wave(map_.size(), threads_) * plan_.chunk;
    for (; done < folded; done = std::min(folded, done + wave))
      row = run_wave({done, std::min(folded, done + wave)}, row);
    answer_from_all({row, head_.m()}, folded);
    double bound = 0;
    for (Index worker = 0; worker < threads_; ++worker)
      bound = std::max(bound, appliers_[worker].finisher.largest_bound);
    return bound;
  }

 private:
  /// Returns the sums of each piece of `keys`, one after another.
  const double* sum_pieces(Span keys, Index step) {
    const Index pieces = ceil_div(keys.size(), step);
    double* const parts = kept_ != nullptr ? kept_->entries.data() + kept_->next * map_.size()
                                           : parts_.resize(pieces * map_.size());
    if (kept_ != nullptr) kept_->next += pieces;
    if (kept_ != nullptr && kept_->complete) return parts;
    context_.parallel_for(threads_, pieces, [&](Index piece, int worker) {
      double* const part = parts + piece * map_.size();
      std::fill_n(part, map_.size(), 0.0);
      const Span span = keys.piece(piece, step);
      summers_[worker].add(job_, map_, span, part);
      context_.advance(share_ * static_cast<double>(span.size()));
    });
    return parts;
  }

  /// Adds the keys to the sums, piece by piece. If `keep`, prefixes_ gets the sums before each.
  void add_pieces(Span keys, Index step, bool keep) {
    constexpr Index entries_per_task = 2048;
    const double* const parts = sum_pieces(keys, step);
    const Index pieces = ceil_div(keys.size(), step);
    const Index size = map_.size();
    if (keep) prefixes_.resize(pieces * size);
    context_.parallel_for(threads_, ceil_div(size, entries_per_task), [&](Index task, int) {
      const Span span = Span{0, size}.piece(task, entries_per_task);
      double* const total = sums_.entries.data();
      for (Index piece = 0; piece < pieces; ++piece) {
        if (keep) narrow_sums(span, prefixes_.data() + piece * size);
        for (Index at = span.begin; at < span.end; ++at) total[at] += parts[piece * size + at];
      }
    });
    sums_.keys += static_cast<double>(keys.size());
    sums_.additions = std::max(sums_.additions, static_cast<double>(ceil_div(step, keys_per_sum))) +
                      static_cast<double>(pieces);
  }

  /// Copies some entries of the sums to the same places of `out`, in working precision.
  void narrow_sums(Span entries, Real* out) const {
    Rows row;
    row.data = sums_.entries.data() + entries.begin;
    row.count = row.column_stride = 1;
    row.width = entries.size();
    read_rows(context_, row, out + entries.begin, 0);
  }

  void add_keys(Span keys) {
    const Index pieces = chunks_per_wave(map_.size(), threads_);
    const Index even_share = round_up(ceil_div(keys.size() + 1, pieces), keys_per_sum);
    const Index step = kept_ != nullptr ? plan_.chunk : std::min(16 * keys_per_sum, even_share);
    for (Index wave = 0; wave < ceil_div(keys.size(), pieces * step); ++wave) {
      add_pieces(keys.piece(wave, pieces * step), step, false);
    }
  }

  /// Answers the rows, from `row` on, that see less than all of `keys`; returns the next row.
  Index run_wave(Span keys, Index row) {
    // Row i sees the keys before i − lowest + 1.
    const auto first_to_see = [&](Index end) {
      return std::clamp(end + head_.band.lowest - 1, row, head_.m());
    };
    const double before = sums_.keys;
    const Index chunks = ceil_div(keys.size(), plan_.chunk);
    add_pieces(keys, plan_.chunk, true);
    context_.parallel_for(threads_, chunks, [&](Index piece, int worker) {
      const Span chunk = keys.piece(piece, plan_.chunk);
      const Span rows{piece == 0 ? row : first_to_see(chunk.begin), first_to_see(chunk.end)};
      const SumsView<Real> prefix = view(prefixes_.data() + piece * map_.size(),
                                         before + static_cast<double>(piece * plan_.chunk));
      for (Index part = 0; part < ceil_div(rows.size(), plan_.chunk); ++part)
        answer(prefix, rows.piece(part, plan_.chunk), chunk, worker);
    });
    return first_to_see(keys.end);
  }

  void answer_from_all(Span rows, Index folded) {
    const Real* data = nullptr;
    if constexpr (std::is_same_v<Real, double>) {
      data = sums_.entries.data();
    } else {
      narrow_sums({0, map_.size()}, prefixes_.resize(map_.size()));
      data = prefixes_.data();
    }
    const Index step =
        std::min(keys_per_sum, round_up(ceil_div(rows.size() + 1, threads_), widest_panel));
    context_.parallel_for(threads_, ceil_div(rows.size(), step), [&](Index piece, int worker) {
      answer(view(data, sums_.keys), rows.piece(piece, step), {folded, head_.n()}, worker);
    });
  }

  SumsView<Real> view(const Real* data, double keys) const {
    return {data, keys,
            sums_.recentring * feature_rounding(std::is_same_v<Real, double>,
                                                context_.kernels<Real>().lanes, plan_.degree,
                                                map_.monomials.size(), sums_.additions)};
  }

  void answer(const SumsView<Real>& sums, Span rows, Span diagonal, int worker) {
    appliers_[worker].apply(job_, map_, finished_, sums, rows, diagonal);
    context_.advance(share_ * static_cast<double>(rows.size()));
  }

  ExpansionJob job_;
  const Head& head_;
  const ExpansionPlan& plan_;
  const Context& context_;
  const FeatureMap& map_;
  KeySums& sums_;
  FinishedRows& finished_;
  ChunkSums* kept_;
  int threads_;
  FixedArray<KeySummer<Real>> summers_;
  FixedArray<QueryApplier<Real>> appliers_;
  double share_;  // of the call's work, for each token of each pass
  Buffer<double> parts_;
  Buffer<Real> prefixes_;
};

/// Returns the largest bound of a row that passed.
inline double run_low_rank(const ExpansionJob& job, FinishedRows& finished) {
  const Head& head = job.head;
  const ExpansionPlan& plan = job.plan;
  const FeatureMap map(head.d(), head.dv(), plan.degree, plan.lean);
  KeySums sums;
  sums.entries = std::vector<double>(to_size(map.size()));
  if (plan.in_double) return LowRank<double>(job, map, sums, finished).run(head.n());
  return LowRank<float>(job, map, sums, finished).run(head.n());
}

}  // namespace fastrope::detail
