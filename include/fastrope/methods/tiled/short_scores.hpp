// The first product of a short head, which its forward and backward passes share.
//
// Packing the keys and values would take a short head as long as computing with them. So they stay
// where they are, and the queries are transposed instead: each lane holds one query, and the scores
// have a row for each key. The softmax then needs no sum across lanes, and no padding of the keys.
// One to four queries would leave most lanes empty, so their rows of scores are narrower than a
// vector, and come from dot products.
#pragma once

#include <algorithm>
#include <cstdint>

#include "fastrope/methods/tiled/row_addresses.hpp"
#include "fastrope/methods/tiled/score_terms.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Rows of floats, each padded to whole vectors.
struct FloatRows {
  const float* data = nullptr;
  Index stride = 0;

  const float* row(Index r) const { return data + r * stride; }
  StoredRows stored(Span rows, Index width) const {
    return {row(rows.begin), stride, rows.size(), width};
  }
};

/// As round_up to the lanes, without its division.
inline Index in_vectors(Index count, const Kernels<float>& kernels) {
  return (count + kernels.lanes - 1) & -kernels.lanes;
}

/// Whether the kernels can use these rows as they are stored.
template <class Void>
bool is_plain_float(const BasicRows<Void>& rows, Index lanes) {
  return rows.type == ScalarType::float32 && rows.column_stride == 1 && !rows.is_paged() &&
         (rows.width & (lanes - 1)) == 0;
}

inline constexpr TokenPositions no_positions{};

/// Where the kernels find some task rows of Q, dO or the output.
template <class Void>
struct EvenRows {
  Void* data = nullptr;  // null unless they are plain floats, and evenly spaced
  Index stride = 0;

  /// rows_of(head) gives those of a head. Rows of several heads count only if each has just one.
  template <class RowsOf>
  EvenRows(const TiledTask& task, Span rows, const RowsOf& rows_of, Index lanes) {
    const Head* const head = &task.head_of(rows.begin);
    const BasicRows<Void>& first = rows_of(*head);
    const Index i = task.row_of(rows.begin);
    if (!is_plain_float(first, lanes)) return;
    stride = first.row_stride;
    if (i + rows.size() > task.part.end) {
      const auto bytes_to = [&](Index h) {
        return reinterpret_cast<std::intptr_t>(rows_of(head[h]).data) -
               reinterpret_cast<std::intptr_t>(first.data);
      };
      if (head->m() > 1) return;
      stride = bytes_to(1) / Index{sizeof(float)};
      for (Index h = 1; h < rows.size(); ++h) {
        if (bytes_to(h) != h * stride * Index{sizeof(float)}) return;
      }
    }
    data = first.address(i, 0);
  }
};

/// The keys from the first to the last that the masks leave, which is all but the padding.
inline Span unpadded_keys(const Head& head) {
  Span keys{0, head.n()};
  if (!head.masks.any()) return keys;
  while (keys.size() > 0 && !head.masks.live[keys.end - 1]) --keys.end;
  while (keys.size() > 0 && !head.masks.live[keys.begin]) ++keys.begin;
  return keys;
}

/// Gives tokens as FloatRows: in place if it can, and else as a rotated copy. A token that nothing
/// sees may hold anything, so zeros stand in for it.
class ShortReader {
 public:
  /// All keys or all values of a head. Only the `unpadded` ones may be read.
  FloatRows keys(const Head& head, Span unpadded, const Rows& tokens, const TokenPositions& at,
                 const Context& context) {
    const Span all{0, head.n()};
    if (is_plain_float(tokens, context.kernels<float>().lanes) && !at.rotates() &&
        all_live(head, unpadded))
      return {static_cast<const float*>(tokens.data), tokens.row_stride};
    float* const copy = make_room(head.n(), tokens.width, context);
    rotator_.read(context, tokens, at, all, copy, stride_);
    clear_dead_rows(head, all, copy, stride_);
    return {copy, stride_};
  }

  /// Some task rows of Q, or of dO: tokens_of(head) gives those of a head. Only Q `is_turned`.
  template <class TokensOf>
  FloatRows rows(const TiledTask& task, Span rows, const TokensOf& tokens_of, bool is_turned,
                 const Context& context) {
    const Head& first = *task.job->head;
    const EvenRows<const void> stored(task, rows, tokens_of, context.kernels<float>().lanes);
    bool in_place = stored.data != nullptr && !(is_turned && first.weights.queries.rotates());
    for (Index r = rows.begin; r < rows.end && in_place && first.masks.any(); ++r)
      in_place = task.head_of(r).sees_keys(task.row_of(r));
    if (in_place) return {static_cast<const float*>(stored.data), stored.stride};
    float* const copy = make_room(rows.size(), tokens_of(first).width, context);
    task.for_each_run(rows, [&](const Head& head, Span run, Index skipped) {
      rotator_.read(context, tokens_of(head), is_turned ? head.weights.queries : no_positions, run,
                    copy + skipped * stride_, stride_);
      for (Index r = 0; r < run.size() && head.masks.any(); ++r) {
        if (!head.sees_keys(run.begin + r))
          std::fill_n(copy + (skipped + r) * stride_, stride_, 0.0F);
      }
    });
    return {copy, stride_};
  }

  /// The queries of some task rows.
  FloatRows queries(const TiledTask& task, Span part, const Context& context) {
    const auto of_head = [](const Head& head) -> const Rows& { return head.q; };
    return rows(task, part, of_head, true, context);
  }

 private:
  float* make_room(Index count, Index width, const Context& context) {
    stride_ = in_vectors(width, context.kernels<float>());
    return stride_ == width ? copy_.resize(count * stride_) : copy_.zeros(count * stride_);
  }

  Rotator<float> rotator_;
  Buffer<float> copy_;
  Index stride_ = 0;
};

/// The task rows whose scores are in the lanes together, and what is added to those scores.
struct ShortGroup {
  Span rows;
  Index width;         // the rows, rounded up as in ScoreColumns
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
      const Index width = rows.size() == 1      ? 1
                          : rows.size() <= quad ? quad
                                                : in_vectors(rows.size(), kernels);
      groups_[number] = {rows, width, {0, first_->n()}, nullptr};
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
      Span keys = head.sees_keys(i) ? head.keys_of(i) : Span{};
      if (head.masks.any()) keys = head.masks.summary.seen_within(i, keys, -infinity);
      return TaskRow{&head, i, keys.size() > 0 ? keys : Span{}};
    };
    group.keys = {};
    for (Index r = 0; r < group.rows.size(); ++r) group.keys = group.keys.joined(row_at(r).keys);
    const Index stride = in_vectors(group.keys.size(), kernels);
    float* const rows = by_rows_.zeros(group.width * stride);
    for (Index done = 0; done < stride; done += keys_per_block) {
      const Span block = group.keys.nth(done / keys_per_block, keys_per_block);
      for (Index r = 0; r < group.rows.size(); ++r)
        score_terms_.apply(row_at(r), block, std::min(stride - done, keys_per_block),
                           rows + r * stride + done);
    }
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
    const Index entries =
        group.keys.size() * group.width + softmax_vectors * std::max(group.width, kernels.lanes);
    if (scores_.size() < entries) scores_.zeros(entries);
    if (group.width < kernels.lanes) {
      longest_key_ = kernels.narrow_scores(queries.stored({0, group.rows.size()}, d),
                                           keys.stored(group.keys, d), scores_.data());
      return scores_.data();
    }
    if (transposed_.size() < d * group.width) transposed_.zeros(d * group.width);
    kernels.transpose(queries.stored({0, group.rows.size()}, d), transposed_.data(), group.width);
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

  /// After a group that is narrower than a vector: the largest sum of squares of its keys.
  float longest_key() const { return longest_key_; }

 private:
  float longest_key_ = 0;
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
