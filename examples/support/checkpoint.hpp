// The float32 checkpoints of llama2.c: seven sizes, then each kind of weight for all layers.
#pragma once

#include <cstdint>
#include <cstdlib>
#include <vector>

#include "bytes.hpp"

namespace example {

/// Matrices are stored by rows, as (outputs, inputs), layer after layer.
struct Checkpoint {
  Index dim = 0;
  Index hidden = 0;
  Index layers = 0;
  Index heads = 0;
  Index key_heads = 0;
  Index vocabulary = 0;
  Index context = 0;

  std::vector<float> embedding;          ///< (vocabulary, dim)
  std::vector<float> attention_norm;     ///< (layers, dim)
  std::vector<float> wq;                 ///< (layers, dim, dim)
  std::vector<float> wk;                 ///< (layers, key_dim, dim)
  std::vector<float> wv;                 ///< (layers, key_dim, dim)
  std::vector<float> wo;                 ///< (layers, dim, dim)
  std::vector<float> feed_forward_norm;  ///< (layers, dim)
  std::vector<float> w1;                 ///< (layers, hidden, dim)
  std::vector<float> w2;                 ///< (layers, dim, hidden)
  std::vector<float> w3;                 ///< (layers, hidden, dim)
  std::vector<float> final_norm;         ///< (dim)
  std::vector<float> classifier;         ///< (vocabulary, dim), or empty if it is the embedding

  Index head_size() const { return dim / heads; }
  Index key_dim() const { return key_heads * head_size(); }
};

namespace detail {

/// Returns whether the classifier is stored apart, which a negative vocabulary signals.
inline bool read_checkpoint_sizes(ByteReader& reader, Checkpoint& c) {
  const std::vector<std::int32_t> sizes = reader.array<std::int32_t>({7}, "the header");
  const auto positive = [](const char* name, Index size) {
    if (size < 1) refuse("not a llama2.c checkpoint: ", name, " is ", size, "; it must be > 0");
    return size;
  };
  c.dim = positive("dim", sizes[0]);
  c.hidden = positive("the hidden size", sizes[1]);
  c.layers = positive("the number of layers", sizes[2]);
  c.heads = positive("the number of heads", sizes[3]);
  c.key_heads = positive("the number of key heads", sizes[4]);
  c.vocabulary = positive("the vocabulary", std::abs(Index{sizes[5]}));
  c.context = positive("the context", sizes[6]);
  if (c.dim % (2 * c.heads) != 0) {
    refuse("not a llama2.c checkpoint: dim is ", c.dim, "; it must be an even multiple of the ",
           c.heads, " heads");
  }
  if (c.heads % c.key_heads != 0) {
    refuse("there are ", c.key_heads, " key heads; that must divide the ", c.heads, " heads");
  }
  return sizes[5] < 0;
}

}  // namespace detail

/// Allocates no more than `bytes` holds. Throws FormatError with the cause.
inline Checkpoint parse_checkpoint(std::string_view bytes) {
  if (starts_with(bytes, "GGUF") || starts_with(bytes, "PK\3\4") || starts_with(bytes, "24ka")) {
    refuse(
        "this is a GGUF, PyTorch or versioned llama2.c file; only llama2.c's original float32 "
        "format is read");
  }
  ByteReader reader(bytes);
  Checkpoint c;
  const bool has_classifier = detail::read_checkpoint_sizes(reader, c);
  const auto weights = [&](const char* name, const std::vector<Index>& shape) {
    return reader.finite_array<float>(shape, name);
  };
  c.embedding = weights("the embedding", {c.vocabulary, c.dim});
  c.attention_norm = weights("the attention norm", {c.layers, c.dim});
  c.wq = weights("Wq", {c.layers, c.dim, c.dim});
  c.wk = weights("Wk", {c.layers, c.key_dim(), c.dim});
  c.wv = weights("Wv", {c.layers, c.key_dim(), c.dim});
  c.wo = weights("Wo", {c.layers, c.dim, c.dim});
  c.feed_forward_norm = weights("the feed-forward norm", {c.layers, c.dim});
  c.w1 = weights("W1", {c.layers, c.hidden, c.dim});
  c.w2 = weights("W2", {c.layers, c.dim, c.hidden});
  c.w3 = weights("W3", {c.layers, c.hidden, c.dim});
  c.final_norm = weights("the final norm", {c.dim});
  reader.array<float>({c.context, c.head_size()}, "the unused rotation tables");
  if (has_classifier) c.classifier = weights("the classifier", {c.vocabulary, c.dim});
  if (reader.remaining() > 0) {
    refuse(reader.remaining(), " bytes follow the weights that the header describes");
  }
  return c;
}

}  // namespace example
