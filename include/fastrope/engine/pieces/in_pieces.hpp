// Attention under weights that are rotary in pieces, without their table.
//
// Each piece is run as a set of rotary heads, by whatever method suits it, with a part of the
// tolerance. The results wait, merge, and reach the output once their merged bound has passed. If
// it does not, the pieces run again with less of the tolerance; the last resort is the table.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "fastrope/engine/call_runner.hpp"
#include "fastrope/engine/pieces/merged_report.hpp"
#include "fastrope/engine/pieces/piece_results.hpp"

namespace fastrope::detail {

class InPieces {
 public:
  /// All four must outlive this. The call's heads need no table.
  InPieces(const HeadSet& call, const RotaryPieces& pieces, const Options& options,
           const Context& context)
      : call_(call), whole_(call.heads()), weights_(pieces), options_(options), context_(context) {
    if (whole_.size() == 0 || !suits_options()) return;
    double pairs = 1;
    for (const std::optional<RotaryPiece>& piece : pieces.pieces) {
      if (!piece) continue;
      Piece& own = pieces_[count_];
      own.parts = std::make_unique<PieceHeads>(whole_, pieces, *piece, context);
      for (Index at = 0; at < own.parts->heads().size(); ++at)
        own.share += own.parts->heads()[at].pairs();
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
  /// untouched, if the call needs the table. `share` is the part of the progress that it makes.
  bool run(double share, Report* reports) {
    double tolerance = first_tolerance();
    Method method = options_.method;
    for (int attempt = 0; attempt < 3 && count_ > 0; ++attempt) {
      PieceResults results(whole_, count_);
      merged_ = FixedArray<MergedReport>(whole_.size());
      for (Index piece = 0; piece < count_; ++piece) {
        results.receive(piece, *pieces_[piece].parts);
        if (!run_piece(piece, options_of(piece, method, tolerance), attempt == 0 ? share : 0))
          return give_up();
      }
      merge(results);
      bool passes = true;
      bool is_exact = true;
      double next = tolerance / 2;
      for (Index at = 0; at < whole_.size(); ++at) {
        if (merged_[at].needs_table(whole_[at], options_.tolerance)) return give_up();
        is_exact = is_exact && merged_[at].is_exact();
        if (merged_[at].meets(options_.tolerance)) continue;
        passes = false;
        next = std::min(next, merged_[at].part_tolerance_for(options_.tolerance));
      }
      if (passes) return finish(results, reports);
      // Exact pieces that miss need a lower tolerance, and so a wider type. Approximate ones get
      // one more try at a lower tolerance, and then `automatic` goes exact.
      if (method == Method::automatic && (is_exact || attempt > 0 || !(next > 0))) {
        method = Method::tiled;
        if (!is_exact) continue;
      }
      if (!(next > 0)) break;
      tolerance = next;
    }
    return give_up();
  }

  /// The same without the run.
  bool plan(Plan* plans) {
    if (count_ == 0) return false;
    merged_ = FixedArray<MergedReport>(whole_.size());
    FixedArray<Decision> decisions[RotaryPieces::most];
    Buffer<std::size_t> memory;
    memory.zeros(whole_.size());
    for (Index piece = 0; piece < count_; ++piece) {
      PieceHeads& parts = *pieces_[piece].parts;
      const Options options = options_of(piece, options_.method, first_tolerance());
      Buffer<bool> none;
      try {
        PlannedHeads planned(parts, none.zeros(parts.heads().size()), options, context_);
        decisions[piece] = std::move(planned.decisions);
        for (Index at = 0; at < parts.heads().size(); ++at) {
          const Decision& decision = decisions[piece][at];
          if (!decision.approximation && decision.direct.precision == Precision::in_long_double)
            return false;
          const Index owner = parts.owner_of(at);
          merged_[owner].add(piece, parts.heads()[at], planned.surveys[at], decision.plan);
          memory[owner] = std::max(memory[owner], decision.plan.memory);
        }
      } catch (const MethodUnavailable& refusal) {
        return pass_on(refusal);
      }
    }
    for (Index at = 0; at < whole_.size(); ++at) {
      merged_[at].bound_errors(whole_[at], weights_, merged_[at].widest_spread());
      if (merged_[at].needs_table(whole_[at], options_.tolerance)) return false;
      merged_[at].describe(plans[at], options_.tolerance);
      if (!merged_[at].is_exact()) plans[at].error_bound = options_.tolerance;
      plans[at].memory = memory[at] + to_size(PieceResults::bytes(whole_[at], count_));
    }
    return true;
  }

 private:
  struct Piece {
    std::unique_ptr<PieceHeads> parts;
    FixedArray<Report> reports;
    double share = 0;  // of the pairs of a query and a key
  };

  /// naive is the definition and fft the paper's algorithm, both of which read the table. And exact
  /// attention in double shows the rounding of a table in float, which is part of the definition.
  bool suits_options() const {
    const Method method = options_.method;
    if (method == Method::naive || method == Method::fft) return false;
    if (method == Method::low_rank && weights_.decay > 0) return false;
    return options_.tolerance > 0 || !whole_[0].has_double() ||
           weights_.table_roundoff <= unit_roundoff<double>;
  }

  /// Blocks of queries take quadratic time, so fft on the table wins where the logits are small.
  /// The table also copes better with weights that grow out of range at negative lags.
  bool table_suits_decay() {
    constexpr double most_log_growth = 40;
    pieces_[0].parts->resolve_support();
    for (Index at = 0; at < whole_.size(); at += whole_[0].id.heads_per_key) {
      const Head& head = whole_[at];
      if (weights_.decay * static_cast<double>(-head.lag_range().first) > most_log_growth)
        return true;
      if (options_.method != Method::automatic || options_.tolerance == 0 ||
          has_few_queries(head, head.m()) || obstacle(head, Method::fft) != nullptr)
        continue;
      Head unturned = head;
      unturned.weights = {};
      unturned.weights.support = pieces_[0].parts->heads()[0].weights.support;
      const LogitSample sample(unturned, context_);
      int degree = 0;
      for (double error = sample.half_span * sample.deviation;
           error > options_.tolerance && degree < limits::degree;)
        error *= sample.deviation * 2 / (++degree + 1);
      const Cost by_fft = Costs(head, context_).of(Expansion(Method::fft, degree), {});
      if (by_fft.cycles < Costs(unturned, context_).tiled(head.has_double()) / 2) return true;
    }
    return false;
  }

  /// Merging adds a tenth or two to the bound in rows that two pieces share evenly, and an output
  /// in 16 bits adds more. Leaving room for that costs far less than a second attempt.
  double first_tolerance() const {
    const bool in_16_bits = count_ > 0 && bytes_of(whole_[0].output.rows.type) == 2;
    return options_.tolerance * (in_16_bits ? 0.5 : 0.75);
  }

  /// The heads and the context carry all the other options. low_rank is forced on the widest piece
  /// alone, as a narrow one is better off without it.
  Options options_of(Index piece, Method method, double tolerance) const {
    Options options;
    options.method = method == Method::low_rank && piece != widest_ ? Method::automatic : method;
    options.tolerance = tolerance;
    return options;
  }

  /// Returns false if the piece would take long double, or cannot drop keys as it was told to.
  bool run_piece(Index piece, const Options& options, double share) {
    Piece& own = pieces_[piece];
    const FixedArray<Head>& parts = own.parts->heads();
    own.reports = FixedArray<Report>(parts.size());
    Buffer<Survey> surveys(parts.size());
    try {
      CallRunner runner(*own.parts, options, context_, own.reports.data());
      if (!runner.run_without_definition(share * own.share, surveys.data())) return false;
    } catch (const MethodUnavailable& refusal) {
      return pass_on(refusal);
    }
    for (Index at = 0; at < parts.size(); ++at)
      merged_[own.parts->owner_of(at)].add(piece, parts[at], surveys[at], own.reports[at]);
    return true;
  }

  /// The table may serve sparse where a piece does not, but never low_rank.
  [[gnu::cold]] bool pass_on(const MethodUnavailable& refusal) const {
    if (options_.method != Method::low_rank) return false;
    throw MethodUnavailable(text(refusal.what(), " (in a piece of the weights, which has only a",
                                 " part of options.tolerance, ", options_.tolerance, ")"));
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
          Span{0, whole_[task / each].m()}.piece(task % each, PieceResults::rows_per_task);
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

  bool finish(PieceResults& results, Report* reports) const {
    for_all_rows([&](Index at, Span rows, int) { results.write(at, rows, context_); });
    for (Index at = 0; at < whole_.size(); ++at)
      merged_[at].describe(reports[call_.report_of(at)], options_.tolerance);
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

  const HeadSet& call_;
  const FixedArray<Head>& whole_;
  const RotaryPieces& weights_;
  const Options& options_;
  const Context& context_;
  Piece pieces_[RotaryPieces::most];  // those that some query reaches
  Index count_ = 0;
  Index widest_ = 0;
  FixedArray<MergedReport> merged_;
};

}  // namespace fastrope::detail
