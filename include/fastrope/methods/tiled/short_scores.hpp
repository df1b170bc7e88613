// The first product of a short head, which its forward and backward passes share.
//
// Packing the keys and values would take a short head as long as computing with them. So they stay
// where they are, and the queries are transposed instead: each lane holds one query, and the scores
// have a row for each key. The softmax then needs no sum across lanes, and no padding of the keys.
#pragma once

#include <algorithm>

#include "fastrope/methods/tiled/row_addresses.hpp"
#include "fastrope/methods/tiled/score_terms.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Rows of floats, each padded to whole vectors.
struct FloatRows {
  const float* data = nullptr;
  Index stride = 0;

  const float* row(Index r) const { return data + r * stride; }
  StoredRows stored(Index count, Index width) const { return {data, stride, count, width}; }
};

/// Whether the kernels can use these rows as they are stored.
template <class Void>
bool is_plain_float(const BasicRows<Void>& rows, Index lanes) {
  return rows.type == ScalarType::float32 && rows.column_stride == 1 && !rows.is_paged() &&
         (rows.width & (lanes - 1)) == 0;
}

/// Gives tokens as FloatRows: in place if it can, and else as a rotated copy. A token that nothing
/// sees may hold anything, so zeros stand in for it.
class ShortReader {
 public:
  /// All keys or all values of a head.
  FloatRows keys(const Head& head, const Rows& tokens, const TokenPositions& at,
                 const Context& context) {
    const Span all{0, head.n()};
    if (is_plain_float(tokens, context.kernels<float>().lanes) && !at.rotates() &&
        all_live(head, all))
      return {static_cast<const float*>(tokens.data), tokens.row_stride};
    float* const copy = make_room(head.n(), tokens.width, context);
    rotator_.read(context, tokens, at, all, copy, stride_);
    clear_dead_rows(head, all, copy, stride_);
    return {copy, stride_};
  }

  /// The queries of some task rows.
  FloatRows queries(const TiledTask& task, Span rows, const Context& context) {
    const Head& first = task.head_of(rows.begin);
    const Index i = task.row_of(rows.begin);
    if (i + rows.size() <= task.part.end &&
        is_plain_float(first.q, context.kernels<float>().lanes) &&
        !first.weights.queries.rotates() && !first.masks.any())
      return {static_cast<const float*>(first.q.data) + i * first.q.row_stride, first.q.row_stride};
    float* const copy = make_room(rows.size(), first.d(), context);
    task.for_each_run(rows, [&](const Head& head, Span run, Index skipped) {
      rotator_.read(context, head.q, head.weights.queries, run, copy + skipped * stride_, stride_);
      for (Index r = 0; r < run.size() && head.masks.any(); ++r) {
        if (!head.sees_keys(run.begin + r))
          std::fill_n(copy + (skipped + r) * stride_, stride_, 0.0F);
      }
    });
    return {copy, stride_};
  }

 private:
  float* make_room(Index count, Index width, const Context& context) {
    stride_ = round_up(width, context.kernels<float>().lanes);
    return stride_ == width ? copy_.resize(count * stride_) : copy_.zeros(count * stride_);
  }

  Rotator<float> rotator_;
  Buffer<float> copy_;
  Index stride_ = 0;
};

/// The task rows whose scores are in the lanes together, and what is added to those scores.
struct ShortGroup {
  Span rows;
  Index width;         // the rows, rounded up to whole vectors
  Span keys;           // from the first to the last that one of the rows sees
  const float* terms;  // for those keys, as in ScoreColumns
};

/// The groups of a task. Heads mostly have the masks and the band of the one before, so one worker
/// keeps their terms for as long as they serve.
class ShortGroups {
 public:
  void start(const TiledTask& task, const Context& context) {
    if (serves(task)) return;
    task_ = task;
    first_ = task.job->head;
    heads_ = task.job->heads;
    const Kernels<float>& kernels = context.kernels<float>();
    const Index step = std::max<Index>(2 * rows_per_group, kernels.panel);
    groups_.resize(ceil_div(task.task_rows(), step));
    const bool sees_all = first_->keys_of(0).size() == first_->n() &&
                          first_->keys_of(first_->m() - 1).size() == first_->n();
    const bool has_terms = first_->has_terms() || !sees_all;
    if (has_terms) terms_.resize(groups_.size() * step * first_->n());
    score_terms_.start(context, task.part.size());
    for (Index number = 0; number < groups_.size(); ++number) {
      const Span rows = Span{0, task.task_rows()}.nth(number, step);
      groups_[number] = {rows, round_up(rows.size(), kernels.lanes), {0, first_->n()}, nullptr};
      if (has_terms)
        write_terms(groups_[number], terms_.data() + rows.begin * first_->n(), kernels);
    }
  }

  const ShortGroup* begin() const { return groups_.data(); }
  const ShortGroup* end() const { return groups_.data() + groups_.size(); }

 private:
  bool serves(const TiledTask& task) const {
    const Head* const head = task.job->head;
    if (first_ == nullptr || task.job->heads != heads_ || task.part.begin != task_.part.begin ||
        task.part.end != task_.part.end || head->m() != first_->m() || head->n() != first_->n() ||
        head->band.lowest != first_->band.lowest || head->band.highest != first_->band.highest)
      return false;
    if (head->logits.bias != nullptr &&
        (head->logits.bias->heads() > 1 || head->band.offset != first_->band.offset))
      return false;
    for (Index h = 0; h < heads_ && head->masks.any(); ++h) {
      if (head[h].masks.summary.tiles != first_[h].masks.summary.tiles) return false;
    }
    return true;
  }

  /// The terms are what ScoreTerms makes of scores of 0.
  void write_terms(ShortGroup& group, float* terms, const Kernels<float>& kernels) {
    const auto row_at = [&](Index r) {
      const Head& head = task_.head_of(group.rows.begin + r);
      const Index i = task_.row_of(group.rows.begin + r);
      return TaskRow{&head, i, head.sees_keys(i) ? head.keys_of(i) : Span{}};
    };
    group.keys = {};
    for (Index r = 0; r < group.rows.size(); ++r) group.keys = group.keys.joined(row_at(r).keys);
    const Index stride = round_up(group.keys.size(), kernels.lanes);
    float* const rows = by_rows_.zeros(group.width * stride);
    for (Index r = 0; r < group.rows.size(); ++r)
      score_terms_.apply(row_at(r), group.keys, stride, rows + r * stride);
    kernels.transpose({rows, stride, group.width, group.keys.size()}, terms, group.width);
    group.terms = terms;
  }

  TiledTask task_;
  const Head* first_ = nullptr;  // of the task whose groups these are
  Index heads_ = 0;
  Buffer<ShortGroup> groups_;
  ScoreTerms<float> score_terms_;
  Buffer<float> by_rows_;
  Buffer<float> terms_;
};

/// The products of a group's queries with its keys, laid out as ScoreColumns.
class ShortScores {
 public:
  float* compute(const ShortGroup& group, FloatRows queries, FloatRows keys, Index d,
                 const Kernels<float>& kernels) {
    // The lanes past the last query, and the rows past the last key, hold what was there before.
    if (transposed_.size() < d * group.width) transposed_.zeros(d * group.width);
    const Index entries = (group.keys.size() + softmax_vectors) * group.width;
    if (scores_.size() < entries) scores_.zeros(entries);
    kernels.transpose(queries.stored(group.rows.size(), d), transposed_.data(), group.width);
    constexpr float one = 1;
    StridedProduct<float> product;
    product.a = keys.row(group.keys.begin);
    product.a_stride = keys.stride;
    product.rows = group.keys.size();
    product.depth = d;
    product.b = transposed_.data();
    product.b_stride = product.width = product.c_stride = group.width;
    product.c = scores_.data();
    product.factors = &one;
    kernels.strided_product(product);
    return scores_.data();
  }

 private:
  Buffer<float> transposed_;
  Buffer<float> scores_;
};

/// The product of a group's weights with some `rows` of its keys, such as their values: a row for
/// each query. The caller says where it goes, and its factors.
inline StridedProduct<float> weigh_by_query(const ShortGroup& group, const float* weights,
                                            FloatRows rows, Index width) {
  StridedProduct<float> product;
  product.a = weights;
  product.a_stride = 1;
  product.a_step = group.width;
  product.rows = group.rows.size();
  product.depth = group.keys.size();
  product.b = rows.row(group.keys.begin);
  product.b_stride = rows.stride;
  product.width = width;
  return product;
}

}  // namespace fastrope::FASTROPE_DETAIL
