// The model of examples/byte_model/model.py, which reads a whole text as one context.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>
#include <vector>

#include "bounded_heads.hpp"
#include "byte_checkpoint.hpp"
#include "fastrope/attention/batched.hpp"
#include "row_check.hpp"
#include "timing.hpp"

namespace example {

/// The call that a layer made for its global heads.
struct GlobalAttention {
  AttentionArrays arrays;
  fastrope::Rotary rope;
  fastrope::Options options;
  std::vector<fastrope::Report> reports{};
  double seconds = 0;
};

/// Activations have a token in each column, which in memory is Layout::tokens_first. Only the
/// global heads take all tokens at once; the rest goes a block at a time, to save memory.
class ByteModel {
 public:
  /// Called after each layer, with a report on each window head: that of its worst block.
  using Observer =
      std::function<void(const GlobalAttention&, const std::vector<fastrope::Report>&)>;

  /// Takes the `tolerance` of the global heads, `threads` and `progress` from the options.
  ByteModel(ByteCheckpoint checkpoint, const fastrope::Options& options)
      : model_(std::move(checkpoint)),
        window_rope_(model_.width / model_.window_heads, fastrope::Pairing::half_split, 100),
        global_rope_(
            fastrope::Rotary::from_frequencies(model_.frequencies, fastrope::Pairing::half_split)),
        progress_(options.progress) {
    window_.causal = global_.causal = true;
    window_.threads = global_.threads = options.threads;
    window_.left_window = model_.window - 1;
    global_.tolerance = options.tolerance;
    global_.scale = model_.logit_bound;
  }

  /// The working memory for each byte of a text.
  Index memory_per_byte() const {
    return 4 *
           (1 + model_.width + 2 * model_.global_heads * (model_.head_size + model_.value_size));
  }

  /// The bits that each byte costs. A line feed stands before the text, which is not empty.
  Eigen::VectorXf bits(std::string_view bytes, const Observer& observe) {
    stage_ = 0;
    Matrix x(model_.width, length(bytes));
    const Eigen::Map<const Matrix> embedding(model_.embedding.data(), model_.width, byte_values);
    for (Index j = 0; j < x.cols(); ++j) {
      x.col(j) = embedding.col(j == 0 ? Index{'\n'} : value_at(bytes, j - 1));
    }
    for (const Layer& layer : model_.layers) {
      const GlobalAttention global = attend_globally(layer, x);
      observe(global, finish_layer(layer, global.arrays.output, x));
    }
    Eigen::VectorXf costs(x.cols());
    for_each_block(x.cols(), [&](Index first, Index count) {
      const Matrix logits =
          linear(model_.classifier, with_unit_mean_square(x.middleCols(first, count)));
      for (Index j = 0; j < count; ++j) {
        const float largest = logits.col(j).maxCoeff();
        const float log_sum = std::log((logits.col(j).array() - largest).exp().sum());
        const float chosen = logits(value_at(bytes, first + j), j);
        costs(first + j) = (largest - chosen + log_sum) / std::log(2.F);
      }
    });
    return costs;
  }

 private:
  using Matrix = Eigen::MatrixXf;
  using Layer = ByteCheckpoint::Layer;
  static constexpr fastrope::Layout layout = fastrope::Layout::tokens_first;

  /// What fastrope.layers.BoundedAttention does, up to its last projection.
  GlobalAttention attend_globally(const Layer& layer, const Matrix& x) {
    GlobalAttention call{
        arrays_for_heads(x.cols(), model_.global_heads, model_.head_size, model_.value_size),
        global_rope_, global_};
    AttentionArrays& a = call.arrays;
    for_each_block(x.cols(), [&](Index first, Index count) {
      const Matrix seen = with_unit_mean_square(x.middleCols(first, count));
      store_bounded(linear(layer.query, seen), linear(layer.key, seen), linear(layer.value, seen),
                    first, a);
    });

    fastrope::Options options = global_;
    options.progress = [this](double share) { return report_progress(share); };
    call.seconds = time_of([&] {
      call.reports =
          fastrope::batched_rope_attention(a.Q.view(layout), a.K.view(layout), a.V.view(layout),
                                           a.output.writable_view(layout), global_rope_, options)
              .reports;
    });
    ++stage_;
    return call;
  }

  /// Adds both kinds of heads and the feed-forward part to x.
  std::vector<fastrope::Report> finish_layer(const Layer& layer, const NpyArray& global,
                                             Matrix& x) {
    const Eigen::Map<const Matrix> far = token_columns(global);
    std::vector<fastrope::Report> worst(to_size(model_.window_heads));
    for_each_block(x.cols(), [&](Index first, Index count) {
      const Index before = std::min(first, model_.window - 1);
      const Matrix qkv = linear(
          layer.window_qkv, with_unit_mean_square(x.middleCols(first - before, before + count)));
      Matrix near(model_.width, count);
      const std::vector<fastrope::Report> reports = attend_in_window(qkv, near);
      for (std::size_t head = 0; head < worst.size(); ++head) {
        if (reports[head].rounding_bound >= worst[head].rounding_bound) worst[head] = reports[head];
      }
      Matrix y = x.middleCols(first, count) + linear(layer.window_output, near) +
                 linear(layer.global_output, far.middleCols(first, count));
      y += linear(layer.down, linear(layer.up, with_unit_mean_square(y)).cwiseMax(0.F).cwiseAbs2());
      x.middleCols(first, count) = y;
    });
    return worst;
  }

  /// The queries are the last tokens of `qkv`, as many as `output` has.
  std::vector<fastrope::Report> attend_in_window(const Matrix& qkv, Matrix& output) const {
    const Index size = model_.width / model_.window_heads;
    const fastrope::Shape queries{1, model_.window_heads, output.cols(), size};
    const fastrope::Shape keys{1, model_.window_heads, qkv.cols(), size};
    const fastrope::Strides strides{0, size, qkv.rows(), 1};
    return fastrope::batched_rope_attention(
               {&qkv(0, keys.tokens - queries.tokens), queries, strides},
               {&qkv(model_.width, 0), keys, strides}, {&qkv(2 * model_.width, 0), keys, strides},
               {output.data(), queries, layout}, window_rope_, window_)
        .reports;
  }

  /// The last block goes first, so that the tokens before a block are still as they were.
  void for_each_block(Index tokens, const std::function<void(Index first, Index count)>& work) {
    constexpr Index block = 2048;
    for (Index end = tokens; end > 0; end -= block) {
      work(std::max<Index>(end - block, 0), std::min(end, block));
      report_progress(1 - static_cast<double>(end) / static_cast<double>(tokens));
    }
    ++stage_;
  }

  /// Each layer has three stages, and the classifier is the last.
  bool report_progress(double share_of_stage) const {
    const auto stages = static_cast<double>(3 * model_.layers.size() + 1);
    if (progress_) progress_((stage_ + share_of_stage) / stages);
    return true;
  }

  static Matrix linear(const std::vector<float>& weights, const Matrix& x) {
    const Eigen::Map<const Matrix> transposed(weights.data(), x.rows(), length(weights) / x.rows());
    return transposed.transpose() * x;
  }

  static Index value_at(std::string_view bytes, Index at) {
    return static_cast<unsigned char>(bytes[to_size(at)]);
  }

  ByteCheckpoint model_;
  fastrope::Rotary window_rope_;
  fastrope::Rotary global_rope_;
  fastrope::Options window_;
  fastrope::Options global_;
  std::function<bool(double)> progress_;
  int stage_ = 0;
};

}  // namespace example
