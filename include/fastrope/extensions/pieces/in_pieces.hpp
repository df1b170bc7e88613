// Attention under weights that are rotary in pieces, without their table.
//
// Each piece is run as a set of rotary heads, by whatever method suits it, with a part of the
// tolerance. The results wait, merge, and reach the output once their merged bound has passed. If
// it does not, the pieces run again with less of the tolerance; the last resort is the table.
#pragma once

#include <algorithm>
#include <cmath>

#include "fastrope/engine/execute.hpp"
#include "fastrope/extensions/pieces/merged_report.hpp"
#include "fastrope/extensions/pieces/piece_results.hpp"
#include "fastrope/methods/fft/costs.hpp"
#include "fastrope/methods/sample.hpp"

namespace fastrope::FASTROPE_DETAIL {

class InPieces {
 public:
  /// Both must outlive this. The heads need no table.
  InPieces(const Work& work, const RotaryPieces& pieces)
      : work_(work),
        whole_(work.heads),
        weights_(pieces),
        options_(work.options),
        tolerance_(work.tolerance()),
        context_(work.context),
        // The definition cannot run on the rotary pieces of a head. The sums of weights of
        // quantized are too coarse to merge within the tolerance.
        methods_(work.methods.only(~(bit_of(Method::naive) | bit_of(Method::quantized)))) {
    if (whole_.size() == 0 || !suits_options()) return;
    double pairs = 1;
    for (const std::optional<RotaryPiece>& piece : pieces.pieces) {
      if (!piece) continue;
      Piece& own = pieces_[count_];
      own.parts.reset(new PieceHeads(whole_, pieces, *piece, context_));
      for (const Head& part : *own.parts) own.share += part.pairs();
      pairs += own.share;
      if (own.share > 0) ++count_;
    }
    for (Index piece = 0; piece < count_; ++piece) {
      pieces_[piece].share /= pairs;
      if (pieces_[piece].share > pieces_[widest_].share) widest_ = piece;
    }
    if (count_ > 0 && pieces.decay > 0 && table_suits_decay()) count_ = 0;
  }

  /// Fills in the output and the reports, and returns true; or returns false, with the output
  /// untouched, if the call needs the table.
  bool run() {
    double part = first_part();  // of the tolerance
    Method method = options_.method;
    for (int attempt = 0; attempt < 3 && count_ > 0; ++attempt) {
      PieceResults results(whole_, count_);
      for (Index piece = 0; piece < count_; ++piece) results.receive(piece, *pieces_[piece].parts);
      if (!solve_pieces(Goal::run_then_check, method, part, attempt == 0 ? work_.share : 0))
        return give_up();
      merge(results);
      bool passes = true;
      bool is_exact = true;
      double next = part / 2;
      for (Index at = 0; at < whole_.size(); ++at) {
        if (merged_[at].needs_table(whole_[at], tolerance_)) return give_up();
        is_exact = is_exact && merged_[at].is_exact();
        if (merged_[at].meets(tolerance_)) continue;
        passes = false;
        next = std::min(next, merged_[at].part_share_for(tolerance_));
      }
      if (passes) return finish(results);
      // Exact pieces that miss need a lower tolerance, and so a wider type. Approximate ones get
      // one more try at a lower tolerance, and then `automatic` goes exact.
      if (method == Method::automatic && (is_exact || attempt > 0 || !(next > 0))) {
        method = Method::tiled;
        if (!is_exact) continue;
      }
      if (!(next > 0)) break;
      part = next;
    }
    return give_up();
  }

  /// The same without the run.
  bool plan() {
    if (count_ == 0 || !solve_pieces(Goal::plan, options_.method, first_part(), 0)) return false;
    for (Index at = 0; at < whole_.size(); ++at) {
      merged_[at].bound_errors(whole_[at], weights_, merged_[at].widest_spread());
      if (merged_[at].needs_table(whole_[at], tolerance_)) return false;
    }
    for (Index at = 0; at < whole_.size(); ++at) {
      Assignment& own = work_.assignments[at];
      merged_[at].describe(*own.report, tolerance_);
      if (!merged_[at].is_exact()) own.report->error_bound = merged_[at].allowed(tolerance_);
      own.choice.bytes =
          merged_[at].bytes + static_cast<double>(PieceResults::bytes(whole_[at], count_));
    }
    return true;
  }

 private:
  struct Piece {
    Owned<PieceHeads> parts;
    FixedArray<Report> reports;
    double share = 0;  // of the pairs of a query and a key
  };

  /// naive is the definition and fft the paper's algorithm, both of which read the table. And exact
  /// attention in double shows the rounding of a table in float, which is part of the definition.
  bool suits_options() const {
    const Method method = options_.method;
    if (method == Method::naive || method == Method::fft || method == Method::quantized)
      return false;
    if (method == Method::low_rank && weights_.decay > 0) return false;
    return tolerance_.any() || !whole_[0].has_double() ||
           weights_.table_roundoff <= unit_roundoff<double>;
  }

  /// Blocks of queries take quadratic time, so fft on the table wins where the logits are small.
  /// The table also copes better with weights that grow out of range at negative lags.
  bool table_suits_decay() {
    constexpr double most_log_growth = 40;
    pieces_[0].parts->resolve_support();
    const MethodEntry* const fft = methods_.find(Method::fft);
    for (Index at = 0; at < whole_.size(); at += whole_[0].id.heads_per_key) {
      const Head& head = whole_[at];
      if (weights_.decay * static_cast<double>(-head.lag_range().first) > most_log_growth)
        return true;
      if (options_.method != Method::automatic || !tolerance_.any() ||
          has_few_queries(head, head.m()) || fft == nullptr ||
          !features_of(head, work_.features).without(fft->supports).empty())
        continue;
      Head unturned = head;
      unturned.weights = {};
      unturned.weights.support = (*pieces_[0].parts)[0].weights.support;
      const LogitSample sample(unturned, context_);
      int degree = 0;
      for (double error = sample.half_span * sample.deviation;
           error > tolerance_.at(sample.half_span) && degree < limits::degree;)
        error *= sample.deviation * 2 / (++degree + 1);
      const Cost by_fft = FftCosts(head, context_).of({degree}, {});
      if (by_fft.cycles < TiledCosts(unturned, context_).whole(head.has_double()) / 2) return true;
    }
    return false;
  }

  /// Merging adds a tenth or two to the bound in rows that two pieces share evenly, and an output
  /// in 16 bits adds more. Leaving room for that costs far less than a second attempt.
  double first_part() const {
    const bool in_16_bits = count_ > 0 && bytes_of(whole_[0].output.rows.type) == 2;
    return in_16_bits ? 0.5 : 0.75;
  }

  /// The heads and the context carry all the other options. low_rank is forced on the widest piece
  /// alone, as a narrow one is better off without it.
  Options options_of(Index piece, Method method, double part) const {
    Options options;
    options.method = method == Method::low_rank && piece != widest_ ? Method::automatic : method;
    options.tolerance = part * tolerance_.absolute;
    options.relative_tolerance = part * tolerance_.relative;
    return options;
  }

  /// Plans or runs every piece, and gathers the reports of each head. Returns false if a piece
  /// would take long double, or cannot drop keys as it was told to.
  bool solve_pieces(Goal goal, Method method, double part, double share) {
    merged_ = FixedArray<MergedReport>(whole_.size());
    for (Index piece = 0; piece < count_; ++piece) {
      Piece& own = pieces_[piece];
      PieceHeads& parts = *own.parts;
      own.reports = FixedArray<Report>(parts.size());
      const FixedArray<Assignment> assignments(parts.size());
      for (Index at = 0; at < parts.size(); ++at) {
        assignments[at].head = &parts[at];
        assignments[at].report = &own.reports[at];
      }
      const Options options = options_of(piece, method, part);
      try {
        if (!solve({{options, context_},
                    methods_,
                    work_.features,
                    parts,
                    assignments,
                    goal,
                    share * own.share}))
          return false;
      } catch (const MethodUnavailable& refusal) {
        return pass_on(refusal);
      }
      for (Index at = 0; at < parts.size(); ++at) {
        if (methods_.find(assignments[at].choice.method) == nullptr) return false;
        merged_[parts.owner_of(at)].add(piece, assignments[at]);
      }
    }
    return true;
  }

  /// The table may serve sparse where a piece does not, but never low_rank.
  [[gnu::cold]] bool pass_on(const MethodUnavailable& refusal) const {
    if (options_.method != Method::low_rank) return false;
    throw MethodUnavailable(text(refusal.what(), " (in a piece of the weights, which has only a",
                                 " part of options.tolerance, ", tolerance_.absolute,
                                 ", and of any relative one)"));
  }

  /// Calls body(head, rows, worker) on all rows of all heads.
  template <class Body>
  void for_all_rows(const Body& body) const {
    Index longest = 1;
    Index rows = 0;
    for (Index at = 0; at < whole_.size(); rows += whole_[at++].m())
      longest = std::max(longest, whole_[at].m());
    const Index each = ceil_div(longest, PieceResults::rows_per_task);
    const int threads = context_.threads_for(static_cast<double>(rows * (whole_[0].dv() + 32)));
    context_.parallel_for(threads, whole_.size() * each, [&](Index task, int worker) {
      const Span own =
          Span{0, whole_[task / each].m()}.nth(task % each, PieceResults::rows_per_task);
      if (own.size() > 0) body(task / each, own, worker);
    });
  }

  void merge(PieceResults& results) {
    Buffer<double> spreads;  // for each head, one for each worker
    spreads.zeros(whole_.size() * context_.threads());
    for_all_rows([&](Index at, Span rows, int worker) {
      const double spread = results.merge(at, rows, merged_[at].slack, context_);
      TokenBounds::raise(spreads[at * context_.threads() + worker], spread);
    });
    for (Index at = 0; at < whole_.size(); ++at) {
      double spread = 0;
      for (Index worker = 0; worker < context_.threads(); ++worker)
        TokenBounds::raise(spread, spreads[at * context_.threads() + worker]);
      merged_[at].bound_errors(whole_[at], weights_, spread);
    }
  }

  bool finish(PieceResults& results) const {
    for_all_rows([&](Index at, Span rows, int) { results.write(at, rows, context_); });
    for (Index at = 0; at < whole_.size(); ++at)
      merged_[at].describe(*work_.assignments[at].report, tolerance_);
    return true;
  }

  /// The methods expect residuals of zero.
  bool give_up() const {
    for (Index at = 0; at < whole_.size(); ++at) {
      const Head& head = whole_[at];
      if (head.output.log_sum_residual != nullptr)
        std::fill_n(head.output.log_sum_residual, head.m(), 0.0);
    }
    return false;
  }

  const Work& work_;
  const HeadList& whole_;
  const RotaryPieces& weights_;
  const Options& options_;
  Tolerance tolerance_;
  const Context& context_;
  MethodList methods_;
  Piece pieces_[RotaryPieces::most];  // those that some query reaches
  Index count_ = 0;
  Index widest_ = 0;
  FixedArray<MergedReport> merged_;
};

/// As CompiledCode::solve_in_pieces.
inline bool solve_in_pieces(const Work& work, const RotaryPieces& pieces) {
  InPieces heads(work, pieces);
  return work.goal == Goal::plan ? heads.plan() : heads.run();
}

}  // namespace fastrope::FASTROPE_DETAIL
