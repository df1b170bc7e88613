// The checkpoints that scripts/train writes. docs/training.md describes their format.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "bytes.hpp"

namespace example {

inline constexpr Index byte_values = 256;

/// Matrices are stored by rows, as (outputs, inputs).
struct ByteCheckpoint {
  struct Layer {
    std::vector<float> window_qkv;     ///< (3 · width, width)
    std::vector<float> window_output;  ///< (width, width)
    std::vector<float> query;          ///< (global_heads · head_size, width)
    std::vector<float> key;            ///< (global_heads · head_size, width)
    std::vector<float> value;          ///< (global_heads · value_size, width)
    std::vector<float> global_output;  ///< (width, global_heads · value_size)
    std::vector<float> up;             ///< (hidden, width)
    std::vector<float> down;           ///< (width, hidden)
  };

  Index width = 0;
  Index hidden = 0;
  Index window = 0;  ///< The bytes that an ordinary head sees, its own included.
  Index window_heads = 0;
  Index global_heads = 0;
  Index head_size = 0;  ///< This and the next three are of the global heads.
  Index value_size = 0;
  double logit_bound = 0;
  std::vector<double> frequencies;
  std::string known_bytes;  ///< For each value, 0 if the training text lacked it.

  std::vector<float> embedding;  ///< (256, width)
  std::vector<Layer> layers;
  std::vector<float> classifier;  ///< (256, width)
};

/// The CRC-32 of zlib and PNG.
inline std::uint32_t crc32(std::string_view bytes) {
  std::uint32_t state = ~0U;
  for (const char byte : bytes) {
    state ^= static_cast<unsigned char>(byte);
    for (int bit = 0; bit < 8; ++bit) state = (state >> 1) ^ ((state & 1U) * 0xEDB88320U);
  }
  return ~state;
}

namespace detail {

inline void read_byte_model_signature(ByteReader& reader) {
  constexpr std::string_view magic = "FROPE-LM";
  const std::string_view start = reader.rest().substr(0, magic.size());
  if (!starts_with(magic, start)) {
    refuse("not a checkpoint of scripts/train: it starts with ", quote(start), ", not ",
           quote(magic));
  }
  reader.take(length(magic), "the magic string");
  const Index version = reader.number<std::uint32_t>("the version");
  if (version != 1) refuse("the format's version is ", version, "; this program reads version 1");
}

/// Sizes the lists of layers and frequencies too. The limits keep every product within 64 bits.
inline void read_byte_model_sizes(ByteReader& reader, ByteCheckpoint& c) {
  const auto size = [&](const char* name, Index low, Index high) {
    const Index number = reader.number<std::uint32_t>(name);
    if (number < low || number > high) {
      refuse(name, " is ", number, "; it must be in [", low, ", ", high, "]");
    }
    return number;
  };
  c.layers.resize(to_size(size("the number of layers", 1, 256)));
  c.width = size("the width", 2, 16384);
  c.hidden = size("the hidden size", 1, 65536);
  c.window = size("the window", 1, 65536);
  c.window_heads = size("the number of window heads", 1, 256);
  c.global_heads = size("the number of global heads", 1, 256);
  c.head_size = size("the head size", 1, 256);
  c.value_size = size("the value size", 1, 256);
  c.frequencies.resize(to_size(size("the number of frequencies", 0, c.head_size / 2)));
  if (c.width % (2 * c.window_heads) != 0) {
    refuse("the width is ", c.width, "; it must be an even multiple of the ", c.window_heads,
           " window heads");
  }
}

/// Calls visit(name, matrix, entries) for each matrix, in the order of the file.
template <class Visit>
void for_each_matrix(ByteCheckpoint& c, const Visit& visit) {
  visit("the embedding", c.embedding, byte_values * c.width);
  for (std::size_t at = 0; at < c.layers.size(); ++at) {
    ByteCheckpoint::Layer& layer = c.layers[at];
    const auto part = [&](const char* name, std::vector<float>& matrix, Index other_side) {
      visit(text(name, " of layer ", at), matrix, other_side * c.width);
    };
    part("the window heads' Q, K and V", layer.window_qkv, 3 * c.width);
    part("the window heads' output", layer.window_output, c.width);
    part("the global heads' Q", layer.query, c.global_heads * c.head_size);
    part("the global heads' K", layer.key, c.global_heads * c.head_size);
    part("the global heads' V", layer.value, c.global_heads * c.value_size);
    part("the global heads' output", layer.global_output, c.global_heads * c.value_size);
    part("the first feed-forward matrix", layer.up, c.hidden);
    part("the second feed-forward matrix", layer.down, c.hidden);
  }
  visit("the classifier", c.classifier, byte_values * c.width);
}

inline constexpr Index checksum_bytes = 4;

/// The bytes of a file with the sizes of `c`.
inline Index byte_checkpoint_length(ByteCheckpoint& c) {
  constexpr Index header_bytes = 312;  // up to the frequencies
  Index total = header_bytes + 8 * length(c.frequencies) + checksum_bytes;
  for_each_matrix(c, [&](const std::string&, auto&, Index entries) { total += 4 * entries; });
  return total;
}

inline void check_length_and_checksum(std::string_view bytes, Index needed) {
  if (length(bytes) < needed) {
    refuse("truncated: it has ", bytes.size(), " bytes, and the sizes in its header need ", needed);
  }
  if (length(bytes) > needed) {
    refuse("trailing bytes: it has ", bytes.size(), " bytes, and the sizes in its header need ",
           needed);
  }
  ByteReader reader(bytes);
  const std::uint32_t found = crc32(reader.take(needed - checksum_bytes, "the contents"));
  const auto stored = reader.number<std::uint32_t>("the checksum");
  if (found != stored) {
    refuse("damaged: the checksum of its contents is ", found, ", and the stored one is ", stored);
  }
}

}  // namespace detail

/// Reads no weight before the length and the checksum are right. Throws FormatError with the cause.
inline ByteCheckpoint parse_byte_checkpoint(std::string_view bytes) {
  ByteReader reader(bytes);
  ByteCheckpoint c;
  detail::read_byte_model_signature(reader);
  detail::read_byte_model_sizes(reader, c);
  detail::check_length_and_checksum(bytes, detail::byte_checkpoint_length(c));
  c.logit_bound = reader.number<double>("the logit bound");
  if (!(c.logit_bound > 0 && c.logit_bound <= 16)) {
    refuse("the logit bound is ", c.logit_bound, "; it must be in (0, 16]");
  }
  c.known_bytes = reader.take(byte_values, "the known bytes");
  c.frequencies = reader.finite_array<double>({length(c.frequencies)}, "the frequencies");
  detail::for_each_matrix(c, [&](const std::string& name, auto& matrix, Index entries) {
    matrix = reader.finite_array<float>({entries}, name);
  });
  return c;
}

}  // namespace example
