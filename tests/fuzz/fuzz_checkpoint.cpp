// libFuzzer target for the files of the stories example. The first byte picks the parser (0 the
// checkpoint, 1 the tokenizer, 2 the token list), the second is the vocabulary, the rest the file.
#include <cstdint>
#include <cstdlib>
#include <string>
#include <string_view>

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
    if (data[0] % 3 == 0) fuzz_checkpoint(bytes);
    if (data[0] % 3 == 1) fuzz_tokenizer(bytes, data[1]);
    if (data[0] % 3 == 2) fuzz_token_list(bytes, data[1]);
  } catch (const fastrope::FormatError&) {
    return 0;
  }
  return 0;
}
