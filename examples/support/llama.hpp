// A Llama whose rotation and attention are all fastrope's, on a key and value cache of its own.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <utility>
#include <vector>

#include "checkpoint.hpp"
#include "fastrope/attention/batched.hpp"

namespace example {

/// Activations have a token in each column, which in memory is Layout::tokens_first.
class Llama {
 public:
  explicit Llama(Checkpoint checkpoint, int threads = 0)
      : model_(std::move(checkpoint)),
        rope_(model_.head_size(), fastrope::Pairing::interleaved),
        caches_(to_size(model_.layers)) {
    options_.causal = true;
    options_.keys_rotated = true;
    options_.threads = threads;
  }

  const Checkpoint& checkpoint() const { return model_; }

  /// Reads the next tokens, many to prefill or one to decode, and returns the logits of the token
  /// after them. Throws InvalidArgument for none, an unknown one, or more than the context holds.
  Eigen::VectorXf feed(const std::vector<Index>& tokens) {
    using fastrope::detail::require_between;
    require_between("the number of new tokens", length(tokens), 1, model_.context - position_);
    Matrix x(model_.dim, length(tokens));
    for (Index j = 0; j < x.cols(); ++j) {
      require_between("a token", tokens[to_size(j)], 0, model_.vocabulary - 1);
      x.col(j) = vector_at(model_.embedding, tokens[to_size(j)]);
    }
    for (Index layer = 0; layer < model_.layers; ++layer) {
      x += attention(layer, rms_norm(x, model_.attention_norm, layer));
      x += feed_forward(layer, rms_norm(x, model_.feed_forward_norm, layer));
    }
    position_ += x.cols();
    const Weights& classifier = model_.classifier.empty() ? model_.embedding : model_.classifier;
    return linear(classifier, 0, model_.vocabulary, rms_norm(x.rightCols(1), model_.final_norm, 0));
  }

 private:
  using Matrix = Eigen::MatrixXf;
  using Weights = std::vector<float>;

  /// Each is [token][key head][coordinate]. The keys are rotated.
  struct Cache {
    std::vector<float> keys;
    std::vector<float> values;
  };

  Matrix attention(Index layer, const Matrix& x) {
    Matrix q = linear(model_.wq, layer, model_.dim, x);
    Matrix k = linear(model_.wk, layer, model_.key_dim(), x);
    const Matrix v = linear(model_.wv, layer, model_.key_dim(), x);

    // A key is rotated once, on its way into the cache.
    const fastrope::TensorView new_keys = heads_of(k.data(), model_.key_heads, x.cols());
    fastrope::rotate(new_keys, new_keys, rope_, position_);
    Cache& cache = caches_[to_size(layer)];
    store(k, cache.keys);
    store(v, cache.values);

    // By default the queries are the newest tokens, so one call serves prefill and decoding.
    // It rotates them itself, and its output may take their place.
    const Index cached = position_ + x.cols();
    const fastrope::TensorView queries = heads_of(q.data(), model_.heads, x.cols());
    fastrope::batched_rope_attention(queries, heads_of(cache.keys.data(), model_.key_heads, cached),
                                     heads_of(cache.values.data(), model_.key_heads, cached),
                                     queries, rope_, options_);
    return linear(model_.wo, layer, model_.dim, q);
  }

  /// W2 (silu(W1 x) ∘ W3 x)
  Matrix feed_forward(Index layer, const Matrix& x) const {
    const Matrix gate = linear(model_.w1, layer, model_.hidden, x);
    Matrix hidden = linear(model_.w3, layer, model_.hidden, x);
    for (Index at = 0; at < gate.size(); ++at) hidden(at) *= gate(at) / (1 + std::exp(-gate(at)));
    return linear(model_.w2, layer, model_.dim, hidden);
  }

  Matrix rms_norm(Matrix x, const Weights& gains, Index layer) const {
    for (Index j = 0; j < x.cols(); ++j) {
      const float rms = std::sqrt(x.col(j).squaredNorm() / static_cast<float>(x.rows()) + 1e-5F);
      x.col(j) = x.col(j).cwiseProduct(vector_at(gains, layer)) / rms;
    }
    return x;
  }

  static Matrix linear(const Weights& weights, Index layer, Index outputs, const Matrix& x) {
    const float* const rows = weights.data() + layer * outputs * x.rows();
    return Eigen::Map<const Matrix>(rows, x.rows(), outputs).transpose().lazyProduct(x);
  }

  Eigen::Map<const Eigen::VectorXf> vector_at(const Weights& weights, Index row) const {
    return {weights.data() + row * model_.dim, model_.dim};
  }

  fastrope::TensorView heads_of(float* data, Index heads, Index tokens) const {
    return {data, {1, heads, tokens, model_.head_size()}, fastrope::Layout::tokens_first};
  }

  void store(const Matrix& fresh, std::vector<float>& cache) const {
    cache.resize(to_size(position_ * fresh.rows()));  // Drops what a call that threw left behind.
    cache.insert(cache.end(), fresh.data(), fresh.data() + fresh.size());
  }

  Checkpoint model_;
  fastrope::Rotary rope_;
  fastrope::Options options_;
  std::vector<Cache> caches_;
  Index position_ = 0;
};

}  // namespace example
