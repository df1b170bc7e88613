// libFuzzer target for the files of the stories and score examples. The first byte picks the parser
// (0 the checkpoint of stories, 1 its tokenizer, 2 its token list, 3 the checkpoint of score), the
// second is the vocabulary, and the rest is the file.
#include <cstdint>
#include <cstdlib>
#include <string>
#include <string_view>

#include "../../examples/support/byte_checkpoint.hpp"
#include "../../examples/support/checkpoint.hpp"
#include "../../examples/support/token_list.hpp"
#include "../../examples/support/tokenizer.hpp"

namespace {

using example::Index;
using example::length;

void require(bool condition) {
  if (!condition) std::abort();
}

void fuzz_checkpoint(std::string_view bytes) {
  const example::Checkpoint c = example::parse_checkpoint(bytes);
  require(c.head_size() * c.heads == c.dim && c.head_size() % 2 == 0 && c.key_dim() <= c.dim);
  require(length(c.wk) == c.layers * c.key_dim() * c.dim);
  require(c.context * c.head_size() < length(bytes));
}

/// No mutation would find the right length and checksum, so `mend` makes them: it repeats the input
/// up to the length that its sizes need.
void fuzz_byte_checkpoint(std::string_view bytes, bool mend) {
  std::string file(bytes);
  if (mend) {
    example::ByteReader reader(bytes);
    example::ByteCheckpoint sizes;
    example::detail::read_byte_model_signature(reader);
    example::detail::read_byte_model_sizes(reader, sizes);
    const Index needed = example::detail::byte_checkpoint_length(sizes);
    if (needed > 100000) return;
    while (length(file) < needed) file += bytes;
    file.resize(example::to_size(needed - 4));
    const std::uint32_t checksum = example::crc32(file);
    for (int shift = 0; shift < 32; shift += 8) file += static_cast<char>(checksum >> shift);
  }
  const example::ByteCheckpoint c = example::parse_byte_checkpoint(file);
  require(c.width % (2 * c.window_heads) == 0 && 2 * length(c.frequencies) <= c.head_size);
  require(length(c.layers.back().key) == c.global_heads * c.head_size * c.width);
  require(length(c.known_bytes) == 256 && length(c.classifier) == 256 * c.width);
}

void fuzz_tokenizer(std::string_view bytes, Index vocabulary) {
  const example::Tokenizer tokenizer(bytes, vocabulary);
  std::string prompt;
  for (Index token = 2; token < vocabulary; ++token) prompt += tokenizer.decode(token - 1, token);
  try {
    for (const Index token : tokenizer.encode(prompt.substr(0, 32))) {
      require(token >= 0 && token < vocabulary);
    }
  } catch (const std::invalid_argument&) {  // A character that this vocabulary cannot spell.
    return;
  }
}

void fuzz_token_list(std::string_view bytes, Index vocabulary) {
  for (const Index token : example::parse_token_list(bytes, vocabulary)) {
    require(token >= 0 && token < vocabulary);
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  if (size < 2) return 0;
  const std::string_view bytes(reinterpret_cast<const char*>(data) + 2, size - 2);
  try {
    if (data[0] % 4 == 0) fuzz_checkpoint(bytes);
    if (data[0] % 4 == 1) fuzz_tokenizer(bytes, data[1]);
    if (data[0] % 4 == 2) fuzz_token_list(bytes, data[1]);
    if (data[0] % 4 == 3) fuzz_byte_checkpoint(bytes, data[1] % 2 == 1);
  } catch (const fastrope::FormatError&) {
    return 0;
  }
  return 0;
}
