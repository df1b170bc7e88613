// A stream at work: checks tokens, then runs the batch method's two passes over them.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "fastrope/core/checks.hpp"
#include "fastrope/extensions/stream/state.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Each change is made on copies, which replace the state once nothing can throw any more.
class Stream {
 public:
  explicit Stream(std::shared_ptr<const StreamModel> shared) : model(std::move(shared)) {
    contents.position = model->options.first_position;
    sums.entries.resize(to_size(model->map.size()));
    sums.recentring = stream_recentring;
  }

  /// `q` and `output` have a row for each key, or none. `kept` is as in LowRank, and needs a state
  /// without pending keys.
  Report append(const Rows& q, const Rows& k, const Rows& v, const OutputRows& output,
                ChunkSums* kept = nullptr) {
    const Index width = model->d + model->dv;
    const Context context = model->context();
    require_between("the position after these tokens", contents.position + k.count,
                    -limits::position, limits::position);
    StreamContents next = contents;
    const bool folds = contents.pending + k.count >= keys_per_sum;
    KeySums next_sums = folds ? sums : KeySums{};
    Rotator<double> rotator;
    Report report = blank_report(context);
    for (Index piece = 0; piece < ceil_div(k.count, slab); ++piece) {
      const Span span = Span{0, k.count}.nth(piece, slab);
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
      Sweep pass;
      pass.q = q.rows(rows);
      pass.output = output.rows(rows);
      pass.position = contents.position + span.begin;
      pass.lowest = -before;
      pass.folded = whole_chunks(next);
      pass.kept = kept;
      report.error_bound =
          std::max(report.error_bound, sweep(context, pass, next, folds ? next_sums : sums));
      drop_keys(next, pass.folded);
    }
    next.add_range({contents.position, contents.position + k.count});
    next.position += k.count;
    if (k.count > keys_per_sum) next.tokens.shrink_to_fit();
    contents = std::move(next);
    if (folds) sums = std::move(next_sums);
    return report;
  }

  Report attend(const Rows& q, const OutputRows& output, Index position) {
    const Context context = model->context();
    require_between("first_position", position, -limits::position, limits::position);
    Report report = blank_report(context);
    if (contents.ranges.empty()) {  // Queries that see no key are not read.
      for (Index i = 0; i < output.count; ++i) {
        for (Index c = 0; c < output.width; ++c) set_element(output, i, c, 0);
      }
      return report;
    }
    check_norms("Q", "query_norm", model->options.query_norm, context, q, {0, q.count});
    Sweep pass;
    pass.q = q;
    pass.output = output;
    pass.position = position;
    pass.lowest = -contents.pending;
    report.error_bound = sweep(context, pass, contents, sums);
    return report;
  }

  void merge(const Stream& other) {
    const DefaultArithmetic arithmetic;
    const auto mine = model->identity();
    const auto theirs = other.model->identity();
    for (std::size_t at = 0; at < mine.size(); ++at) {
      if (mine[at].value != theirs[at].value)
        fail(mine[at].name, " of the other state is ", AllDigits{theirs[at].value},
             "; to merge it must be ", AllDigits{mine[at].value});
    }
    StreamContents next = contents;
    for (const Span range : other.contents.ranges) next.add_range(range);
    next.position = std::max(next.position, other.contents.position);
    if (next.values.empty()) next.values = other.contents.values;
    KeySums next_sums = sums;
    // The layout of the sums depends on the instruction set, which the states need not share.
    const FeatureMap& map = model->map;
    const FeatureMap& other_map = other.model->map;
    const double* const more = other.sums.entries.data();
    double* const total = next_sums.entries.data();
    for (Index monomial = 0; monomial < map.monomials.size(); ++monomial) {
      for (Index c = 0; c < map.columns; ++c)
        total[map.at(monomial, c)] += more[other_map.at(monomial, c)];
    }
    for (int k = 0; k <= model->plan.degree; ++k)
      total[map.moments_at() + k] += more[other_map.moments_at() + k];
    for (std::size_t c = 0; c < other.contents.values.size(); ++c) {
      const ValueColumn& from = other.contents.values[c];
      const double shift = from.centre - next.values[c].centre;
      for (const double end : {from.low, from.high}) widen(next.values[c], end + shift, c, -1);
      for (Index monomial = 0; monomial < map.monomials.size(); ++monomial)
        total[map.at(monomial, static_cast<Index>(c))] +=
            shift * more[other_map.at(monomial, model->dv)];
    }
    next_sums.keys += other.sums.keys;
    next_sums.additions = std::max(sums.additions, other.sums.additions) + 4;
    next.tokens.insert(next.tokens.end(), other.contents.tokens.begin(),
                       other.contents.tokens.end());
    next.pending += other.contents.pending;
    fold(next, next_sums, whole_chunks(next));
    contents = std::move(next);
    sums = std::move(next_sums);
  }

  /// Adds every pending key to the sums, though they may be less than a chunk.
  void fold_pending() {
    KeySums next_sums = sums;
    fold(contents, next_sums, contents.pending);
    sums = std::move(next_sums);
  }

  std::shared_ptr<const StreamModel> model;
  StreamContents contents;
  KeySums sums;

 private:
  /// Tokens that are checked and swept at a time.
  static constexpr Index slab = 32 * keys_per_sum;

  /// One run of LowRank over the pending keys.
  struct Sweep {
    Rows q;
    OutputRows output;
    Index position = 0;  // of the first query
    Index lowest = 0;    // as in LagBand, against the pending keys
    Index folded = 0;    // the first so many pending keys join the sums
    ChunkSums* kept = nullptr;
  };

  static Index whole_chunks(const StreamContents& state) {
    return state.pending / keys_per_sum * keys_per_sum;
  }

  Report blank_report(const Context& context) const {
    Report report;
    report.method = Method::low_rank;
    report.logit_bound = model->plan.radius();
    report.degree = model->plan.degree;
    report.terms = model->map.monomials.size();
    report.reason = "a stream is low_rank";
    report.instruction_set = context.instruction_set();
    return report;
  }

  static void check_norms(const char* name, const char* bound_name, double bound,
                          const Context& context, const Rows& rows, Span span) {
    Buffer<double> tokens(std::min<Index>(span.size(), 64) * rows.width);
    for (Index i = span.begin; i < span.end; ++i) {
      const Index at = (i - span.begin) % 64;
      if (at == 0)
        read_rows(context, rows.rows(Span{i, span.end}.nth(0, 64)), tokens.data(), rows.width);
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

  /// Answers the queries and adds keys to `total`. Returns the largest bound of a row.
  double sweep(const Context& context, const Sweep& pass, const StreamContents& state,
               KeySums& total) const {
    Rows tokens;
    tokens.data = state.tokens.data();
    tokens.count = state.pending;
    tokens.width = tokens.row_stride = model->d + model->dv;
    tokens.column_stride = 1;
    Head head;
    head.q = pass.q;
    head.q.width = model->d;
    head.k = tokens.columns({0, model->d});
    head.v = tokens.columns({model->d, tokens.width});
    head.output.rows = pass.output;
    head.band.lowest = pass.lowest;
    head.band.highest = head.m();
    head.band.earlier_keys = total.keys > 0;
    head.logits.scale = model->scale;
    head.weights.queries = {&model->rope, pass.position};
    head.weights.support = &model->support;
    const ExpansionJob job{head, model->plan, state.values.data(), context};
    FinishedRows finished(job);
    const double bound =
        LowRank<double>(job, model->map, total, finished, pass.kept).run(pass.folded);
    for (Index i = 0; i < head.m(); ++i) {
      if (!finished.missed[i]) continue;
      fail<MethodUnavailable>("the output at position ", pass.position + i, ", rounded to ",
                              traits_of(pass.output.type).name,
                              ", cannot be kept within the tolerance of ", model->plan.tolerance);
    }
    check_outputs_fit(pass, state);
    return bound;
  }

  /// An output lies within its column's range, so few columns need a look.
  static void check_outputs_fit(const Sweep& pass, const StreamContents& state) {
    const ScalarTraits type = traits_of(pass.output.type);
    Rows written;
    written.type = pass.output.type;
    for (Index c = 0; c < pass.output.width; ++c) {
      const ValueColumn& column = state.values[to_size(c)];
      const double largest = std::abs(column.centre) + column.reach();
      for (Index i = 0; i < pass.output.count && largest > type.largest; ++i) {
        written.data = pass.output.address(i, c);
        if (std::isfinite(element(written, 0, 0))) continue;
        fail<MethodUnavailable>("the output at position ", pass.position + i, " overflows: column ",
                                c, " of V reaches ", largest, ", and an output in ", type.name,
                                " stops at ", type.largest);
      }
    }
  }

  /// Moves the first `count` pending keys to the sums.
  void fold(StreamContents& state, KeySums& total, Index count) const {
    if (count == 0) return;
    Sweep pass;
    pass.folded = count;
    sweep(model->context(), pass, state, total);
    drop_keys(state, count);
  }

  void drop_keys(StreamContents& state, Index count) const {
    state.tokens.erase(state.tokens.begin(), state.tokens.begin() + count * (model->d + model->dv));
    state.pending -= count;
  }
};

}  // namespace fastrope::FASTROPE_DETAIL
