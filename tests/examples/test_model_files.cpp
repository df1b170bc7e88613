// The stories example: its checkpoint, tokenizer and token list parsers, and its cache.
#include <cmath>
#include <cstdint>
#include <limits>
#include <string>
#include <utility>
#include <vector>

#include "../examples/support/checkpoint.hpp"
#include "../examples/support/llama.hpp"
#include "../examples/support/token_list.hpp"
#include "../examples/support/tokenizer.hpp"
#include "byte_strings.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_model_files {

using example::Index;
using example::parse_checkpoint;
using example::Tokenizer;
using fastrope::FormatError;
using support::bytes_of;
using support::check_throws;
using Sizes = std::vector<std::int32_t>;
using Tokens = std::vector<Index>;

// dim, hidden, layers, heads, key heads, vocabulary, context
Sizes sizes() {
  return {8, 3, 2, 2, 1, 5, 6};
}
constexpr Index weight_count = 40 + 2 * (8 + 64 + 32 + 32 + 64 + 8 + 3 * 24) + 8 + 24;

std::string checkpoint_with(const Sizes& header, Index count = weight_count) {
  std::vector<float> weights(example::to_size(count));
  for (std::size_t at = 0; at < weights.size(); ++at) weights[at] = static_cast<float>(at);
  return bytes_of(header) + bytes_of(weights);
}

std::string piece(float score, const std::string& spelling) {
  return bytes_of<float>({score}) + bytes_of(Sizes{static_cast<std::int32_t>(spelling.size())}) +
         spelling;
}

std::string tokenizer_file() {
  return bytes_of(Sizes{6}) + piece(0, "<unk>") + piece(0, "<s>") + piece(0, "<0x0A>") +
         piece(-9, " ") + piece(-9, "a") + piece(-9, "b") + piece(-2, " a") + piece(-1, "ab") +
         piece(-9, "\xC3\xA9");
}

TEST_CASE("checkpoint: each array is where the format puts it", "[examples][checkpoint]") {
  const example::Checkpoint c = parse_checkpoint(checkpoint_with(sizes()));
  CHECK(Tokens{c.dim, c.hidden, c.layers, c.heads, c.key_heads, c.vocabulary, c.context} ==
        Tokens{8, 3, 2, 2, 1, 5, 6});
  CHECK(std::vector<float>{c.embedding[0], c.attention_norm[0], c.wq[0], c.wk[0], c.wv[0], c.wo[0],
                           c.feed_forward_norm[0], c.w1[0], c.w2[0], c.w3[0], c.final_norm[0]} ==
        std::vector<float>{0, 40, 56, 184, 248, 312, 440, 456, 504, 552, 600});
  CHECK(c.classifier.empty());
  const std::string apart = checkpoint_with({8, 3, 2, 2, 1, -5, 6}, weight_count + 40);
  CHECK(parse_checkpoint(apart).classifier.at(0) == 632);
}

TEST_CASE("checkpoint: a bad file is refused with its cause", "[examples][checkpoint]") {
  const auto refused = [](const std::string& bytes, std::initializer_list<const char*> phrases) {
    check_throws<FormatError>([&] { parse_checkpoint(bytes); }, phrases);
  };
  const std::string whole = checkpoint_with(sizes());
  for (std::size_t size = 0; size < whole.size(); size += 23) {
    refused(whole.substr(0, size), {"truncated"});
  }
  refused(whole + "x", {"1 bytes follow"});
  refused("GGUF" + whole, {"GGUF"});
  for (std::size_t field = 0; field < 7; ++field) {
    Sizes header = sizes();
    header[field] = 0;
    refused(checkpoint_with(header), {"is 0; it must be > 0"});
  }
  constexpr std::int32_t least = std::numeric_limits<std::int32_t>::min();
  refused(checkpoint_with({6, 3, 2, 2, 1, 5, 6}), {"dim is 6", "even multiple"});
  refused(checkpoint_with({8, 3, 2, 2, 3, 5, 6}), {"3 key heads"});
  refused(checkpoint_with({8, 3, 2, 2, 1, least, 6}), {"truncated", "the embedding"});
  refused(checkpoint_with({2147483644, 3, 2, 2, 1, least, 6}), {"overflows"});
  refused(std::string(whole).replace(28 + 4 * 57, 4, bytes_of<float>({std::nanf("")})),
          {"entry 1 of Wq", "finite"});
}

TEST_CASE("tokenizer: the best score merges first, and bytes fill gaps", "[examples][tokenizer]") {
  const Tokenizer tokenizer(tokenizer_file(), 9);
  CHECK(tokenizer.encode("") == Tokens{1});
  CHECK(tokenizer.encode("ab a\n\xC3\xA9") == Tokens{1, 3, 7, 6, 2, 8});
  CHECK(tokenizer.decode(1, 6) == "a");
  CHECK(tokenizer.decode(4, 6) == " a");
  CHECK(tokenizer.decode(4, 2) == "\n");
  check_throws<std::invalid_argument>([&] { tokenizer.encode("z"); }, {"cannot spell 'z'"});
}

TEST_CASE("tokenizer: a bad file is refused with its cause", "[examples][tokenizer]") {
  const auto refused = [](const std::string& bytes, Index vocabulary, const char* phrase) {
    check_throws<FormatError>([&] { return Tokenizer(bytes, vocabulary); }, {phrase});
  };
  const std::string whole = tokenizer_file();
  for (std::size_t size = 0; size < whole.size(); ++size)
    refused(whole.substr(0, size), 9, "truncated");
  refused(whole, 1, "start token");
  refused(whole, 8, "another model");
  refused(whole, Index{1} << 31, "token 9 of");
  refused(whole + piece(std::nanf(""), "c"), 10, "score");
  refused(whole + piece(0, "too long"), 10, "length 8");
  refused(whole + bytes_of(Sizes{0, -1}), 10, "length -1");
}

TEST_CASE("token list: as programs print it and editors save it", "[examples][token_list]") {
  using namespace std::string_literals;
  const std::vector<char16_t> utf16{0xFEFF, '1', ' ', '4', '0', '\r', '\n', '7'};
  for (const std::string& list : {"1 40 7"s, "1\r\n40\r\n\r\n7\r\n"s, "[1, 40,\t7]\n"s,
                                  "\xEF\xBB\xBF 1 40 7"s, bytes_of(utf16), bytes_of(utf16, true)}) {
    CHECK(example::parse_token_list(list, 41) == Tokens{1, 40, 7});
  }
  check_throws<FormatError>([&] { example::parse_token_list(bytes_of(utf16) + "1", 41); },
                            {"truncated"});
  for (const char* word : {"41", "-1", "4.0", "4x", "tokens", "99999999999999999999"}) {
    check_throws<FormatError>([&] { example::parse_token_list("1\n2 "s + word, 41); },
                              {"line 2", word, "[0, 40]"});
  }
}

TEST_CASE("llama: prefill and cached decoding give the same logits", "[examples][llama]") {
  const Eigen::MatrixXf weights = support::Random(1).normal<float>(weight_count, 1, 0.8);
  example::Checkpoint checkpoint =
      parse_checkpoint(bytes_of(sizes()) +
                       bytes_of(std::vector<float>(weights.data(), weights.data() + weight_count)));
  const Tokens tokens{1, 4, 0, 2, 2, 3};
  const Eigen::VectorXf at_once = example::Llama(checkpoint).feed(tokens);

  example::Llama model(checkpoint);
  model.feed({1, 4});
  model.feed({0});
  check_throws([&] { model.feed({2, 5}); }, {"a token is 5"});
  model.feed({2, 2});
  CHECK(support::max_error(model.feed({3}), at_once) < 1e-4);
  check_throws([&] { model.feed({1}); }, {"new tokens"});

  checkpoint.wq.assign(checkpoint.wq.size(), 0);  // Attention becomes plain averaging.
  example::Llama changed(std::move(checkpoint));
  CHECK(support::max_error(changed.feed(tokens), at_once) > 0.05);
}

}  // namespace test_model_files
