// A stream at work: checks tokens, then runs the batch method's two passes over them.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "fastrope/engine/checks.hpp"
#include "fastrope/engine/stream/state.hpp"

namespace fastrope::detail {

/// Each change is made on copies, which replace the state once nothing can throw any more.
class Stream {
 public:
  explicit Stream(std::shared_ptr<const StreamModel> shared) : model(std::move(shared)) {
    contents.position = model->options.first_position;
    sums.entries.resize(to_size(model->map.size()));
    sums.recentring = stream_recentring;
  }

  /// `q` and `output` have a row for each key, or none.
  Report append(const Rows& q, const Rows& k, const Rows& v, const OutputRows& output) {
    const Index width = model->d + model->dv;
    const Context context(model->call_options);
    require_between("the position after these tokens", contents.position + k.count,
                    -limits::position, limits::position);
    StreamContents next = contents;
    const bool folds = contents.pending + k.count >= keys_per_sum;
    KeySums next_sums = folds ? sums : KeySums{};
    Rotator<double> rotator;
    Report report = blank_report(context);
    for (Index piece = 0; piece < ceil_div(k.count, slab); ++piece) {
      const Span span = Span{0, k.count}.piece(piece, slab);
      const Index before = next.pending;
      next.pending += span.size();
      next.tokens.resize(to_size(next.pending * width));
      double* const fresh = next.tokens.data() + before * width;
      if (q.count > 0) check_norms("Q", "query_norm", model->options.query_norm, context, q, span);
      check_norms("K", "key_norm", model->options.key_norm, context, k, span);
      rotator.read(context, k, {&model->rope, contents.position}, span, fresh, width);
      read_rows(context, v.rows(span), fresh + model->d, width);
      for (Index j = 0; j < span.size(); ++j)
        widen_values(next, fresh + j * width + model->d, span.begin + j);
      const Span rows = q.count > 0 ? span : Span{};
      const Queries queries{q.rows(rows), output.rows(rows), contents.position + span.begin,
                            -before};
      sweep(context, queries, next, folds ? next_sums : sums, report);
      drop_folded(next);
    }
    next.add_range({contents.position, contents.position + k.count});
    next.position += k.count;
    if (k.count > keys_per_sum) next.tokens.shrink_to_fit();
    contents = std::move(next);
    if (folds) sums = std::move(next_sums);
    return report;
  }

  Report attend(const Rows& q, const OutputRows& output, Index position) {
    const Context context(model->call_options);
    require_between("first_position", position, -limits::position, limits::position);
    check_norms("Q", "query_norm", model->options.query_norm, context, q, {0, q.count});
    Report report = blank_report(context);
    sweep(context, {q, output, position, -contents.pending}, contents, sums,
          report);  // folds nothing
    return report;
  }

  void merge(const Stream& other) {
    const auto mine = model->identity();
    const auto theirs = other.model->identity();
    for (std::size_t at = 0; at < mine.size(); ++at) {
      if (mine[at].second != theirs[at].second)
        fail(mine[at].first, " of the other state is ", theirs[at].second, "; to merge it must be ",
             mine[at].second);
    }
    StreamContents next = contents;
    for (const Span range : other.contents.ranges) next.add_range(range);
    next.position = std::max(next.position, other.contents.position);
    if (next.values.empty()) next.values = other.contents.values;
    KeySums next_sums = sums;
    for (std::size_t at = 0; at < sums.entries.size(); ++at)
      next_sums.entries[at] += other.sums.entries[at];
    const FeatureMap& map = model->map;
    for (std::size_t c = 0; c < other.contents.values.size(); ++c) {
      const ValueColumn& from = other.contents.values[c];
      const double shift = from.centre - next.values[c].centre;
      for (const double end : {from.low, from.high}) widen(next.values[c], end + shift, c, -1);
      for (Index f = 0; f < map.monomials.size(); ++f)
        next_sums.entries[to_size(map.full.at(f, static_cast<Index>(c)))] +=
            shift * other.sums.entries[to_size(map.full.at(f, model->dv))];
    }
    next_sums.keys += other.sums.keys;
    next_sums.additions = std::max(sums.additions, other.sums.additions) + 4;
    next.tokens.insert(next.tokens.end(), other.contents.tokens.begin(),
                       other.contents.tokens.end());
    next.pending += other.contents.pending;
    Report unused;
    const Rows none{nullptr, ScalarType::float64, 0, model->d};
    sweep(Context(model->call_options), {none, {}, 0, 0}, next, next_sums, unused);
    drop_folded(next);
    contents = std::move(next);
    sums = std::move(next_sums);
  }

  std::shared_ptr<const StreamModel> model;
  StreamContents contents;
  KeySums sums;

 private:
  static constexpr Index slab = 32 * keys_per_sum;

  struct Queries {
    Rows q;
    OutputRows output;
    Index position;
    Index lowest;  // as in Head, against the pending keys
  };

  Report blank_report(const Context& context) const {
    const ExpansionPlan& plan = model->plan;
    return {Method::low_rank,
            0,
            plan.envelopes.back().radius,
            plan.degree,
            model->map.monomials.size(),
            0,
            "a stream is low_rank",
            0,
            context.instruction_set()};
  }

  static void check_norms(const char* name, const char* bound_name, double bound,
                          const Context& context, const Rows& rows, Span span) {
    Buffer<double> tokens(std::min<Index>(span.size(), 64) * rows.width);
    for (Index i = span.begin; i < span.end; ++i) {
      const Index at = (i - span.begin) % 64;
      if (at == 0)
        read_rows(context, rows.rows(Span{i, span.end}.piece(0, 64)), tokens.data(), rows.width);
      double squares = 0;
      for (Index c = at * rows.width; c < (at + 1) * rows.width; ++c)
        squares += tokens[c] * tokens[c];
      const double norm = safe_norm(squares);
      if (!(norm <= bound * norm_slack))
        fail("row ", i, " of ", name, " has norm ", norm, "; the stream's ", bound_name, " allows ",
             bound);
    }
  }

  /// `row` is of V, or −1 for another state's values.
  void widen(ValueColumn& column, double centred, std::size_t c, Index row) const {
    column.low = std::min(centred, column.low);
    column.high = std::max(centred, column.high);
    if (column.high - column.low <= model->options.value_span * norm_slack) return;
    fail(row < 0 ? "the other state"
                 : text("V(", row, ", ", c, ") is ", centred + column.centre, ", which"),
         " would make column ", c, " of the values span ", column.high - column.low,
         " and break the tolerance; the stream's value_span allows ", model->options.value_span);
  }

  void widen_values(StreamContents& next, const double* value, Index row) const {
    for (std::size_t c = 0; c < to_size(model->dv); ++c) {
      if (!std::isfinite(value[c]))
        fail("V(", row, ", ", c, ") is ", value[c], "; it must be finite");
      if (next.values.size() == c) next.values.push_back({value[c]});
      widen(next.values[c], value[c] - next.values[c].centre, c, row);
    }
  }

  /// Answers the queries, and adds the whole chunks of the pending keys to the sums.
  void sweep(const Context& context, const Queries& queries, const StreamContents& state,
             KeySums& total, Report& report) const {
    const Index width = model->d + model->dv;
    ExpansionPlan plan = model->plan;
    plan.centring.values = state.values;
    plan.centring.values.resize(to_size(model->dv));
    const Rows tokens{state.tokens.data(), ScalarType::float64, state.pending, width, width, 1};
    Head head;
    head.q = queries.q;
    head.k = tokens.columns({0, model->d});
    head.v = tokens.columns({model->d, width});
    head.output.rows = queries.output;
    head.band.lowest = queries.lowest;
    head.band.highest = head.m();
    head.band.earlier_keys = total.keys > 0;
    head.logits.scale = model->scale;
    head.weights.queries = {&model->rope, queries.position};
    head.weights.support = &model->support;
    FinishedRows finished(head, plan, context);
    const double bound = LowRank<double>(head, plan, model->map, context, total, finished)
                             .run(state.pending / keys_per_sum * keys_per_sum);
    report.error_bound = std::max(report.error_bound, bound);
    for (Index i = 0; i < head.m(); ++i) {
      if (!finished.missed[i]) continue;
      fail<MethodUnavailable>("the output at position ", queries.position + i, ", rounded to ",
                              traits_of(head.output.rows.type).name,
                              ", cannot be kept within the tolerance of ", plan.tolerance);
    }
  }

  void drop_folded(StreamContents& state) const {
    const Index folded = state.pending / keys_per_sum * keys_per_sum;
    state.tokens.erase(state.tokens.begin(),
                       state.tokens.begin() + folded * (model->d + model->dv));
    state.pending -= folded;
  }
};

}  // namespace fastrope::detail
