// stories: greedy text from a llama2.c model. support/llama.hpp holds the calls to the library.
#include <algorithm>
#include <cstdio>
#include <fastrope/fastrope.hpp>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "support/checkpoint.hpp"
#include "support/command_line.hpp"
#include "support/llama.hpp"
#include "support/token_list.hpp"
#include "support/tokenizer.hpp"

namespace {

using example::Index;
using example::length;
using example::refuse;
using example::Tokenizer;
using example::UsageError;
using Tokens = std::vector<Index>;

constexpr const char* usage = R"(Usage: stories [options] CHECKPOINT TOKENIZER

Continues a text with the likeliest token, again and again, using a float32 model
of llama2.c such as stories260K.bin with tok512.bin. The prompt is read in one
pass, and each later token against the cache. Exits with 2 for a bad command
line and 1 for any other failure, a difference from --expect included.
)";

struct Settings {
  std::optional<std::string> prompt;
  std::optional<Index> steps;
  std::optional<std::string> expect;
  std::optional<Index> prefill;
  int threads = 0;
};

std::vector<example::Option> options_for(Settings& s) {
  namespace limits = fastrope::limits;
  using Value = const example::Value&;
  return {
      {"--prompt", "TEXT", "how the text begins", [&](Value v) { s.prompt = v.given; }},
      {"--steps", "N", "most tokens to add, if the context allows [256]",
       [&](Value v) { s.steps = v.integer(1, limits::tokens); }},
      {"--expect", "FILE", "token numbers that the model must reproduce",
       [&](Value v) { s.expect = v.given; }},
      {"--prefill", "N", "how many of those tokens are the prompt [1]",
       [&](Value v) { s.prefill = v.integer(1, limits::tokens); }},
      example::threads_option(s.threads),
  };
}

/// A text that is printed as it grows.
class Story {
 public:
  Story(example::Llama& model, const Tokenizer& tokenizer, Tokens prompt)
      : model_(model), tokenizer_(tokenizer), unread_(std::move(prompt)) {
    for (std::size_t at = 0; at < unread_.size(); ++at) {
      if (at > 0 || unread_[at] != Tokenizer::start_token) print(unread_[at]);
    }
  }

  Story(const Story&) = delete;
  Story& operator=(const Story&) = delete;
  ~Story() { std::putchar('\n'); }

  /// Adds the likeliest token and returns it.
  Index extend() {
    const Eigen::VectorXf logits = model_.feed(unread_);
    if (!logits.allFinite()) refuse<std::runtime_error>("the model's logits overflowed");
    const float* const first = logits.data();
    const Index token = std::max_element(first, first + logits.size()) - first;
    unread_ = {token};
    print(token);
    return token;
  }

 private:
  void print(Index token) {
    const std::string piece = tokenizer_.decode(std::exchange(previous_, token), token);
    std::fwrite(piece.data(), 1, piece.size(), stdout);
    example::flush_standard_output();
  }

  example::Llama& model_;
  const Tokenizer& tokenizer_;
  Tokens unread_;
  Index previous_ = Tokenizer::start_token;
};

void generate(example::Llama& model, const Tokenizer& tokenizer, const Settings& settings) {
  const Index context = model.checkpoint().context;
  const std::string prompt = settings.prompt.value_or("");
  // The first test spares encoding a prompt that cannot fit.
  const bool may_fit = length(prompt) <= context * tokenizer.longest_piece();
  const Tokens tokens = may_fit ? tokenizer.encode(prompt) : Tokens{};
  if (!may_fit || length(tokens) > context) {
    refuse<UsageError>("--prompt is longer than the model's context of ", context, " tokens");
  }
  const Index steps = std::min(settings.steps.value_or(256), context + 1 - length(tokens));
  Story story(model, tokenizer, tokens);
  for (Index step = 0; step < steps; ++step) {
    if (story.extend() == Tokenizer::start_token) break;
  }
}

void reproduce(example::Llama& model, const Tokenizer& tokenizer, const std::string& path,
               Index prefill) {
  const example::Checkpoint& sizes = model.checkpoint();
  const Tokens expected = example::parse_file(path, [&](std::string_view bytes) {
    return example::parse_token_list(bytes, sizes.vocabulary);
  });
  if (length(expected) <= prefill || length(expected) > sizes.context + 1) {
    refuse(path, " has ", expected.size(), " tokens; it must have more than the prompt's ", prefill,
           " and at most ", sizes.context + 1);
  }
  Story story(model, tokenizer, {expected.begin(), expected.begin() + prefill});
  for (std::size_t at = example::to_size(prefill); at < expected.size(); ++at) {
    const Index token = story.extend();
    if (token != expected[at]) {
      refuse<std::runtime_error>("at position ", at, " the model chose token ", token, " and ",
                                 path, " has ", expected[at]);
    }
  }
  std::printf("\nPrefilled %td and decoded %td tokens, all as expected.", prefill,
              length(expected) - prefill);
}

void run(const example::Words& paths, const Settings& settings) {
  if (paths.size() != 2) {
    refuse<UsageError>("expected 2 paths (the checkpoint and the tokenizer) and got ",
                       paths.size());
  }
  if (settings.expect && (settings.prompt || settings.steps)) {
    refuse<UsageError>(
        "--expect gives the prompt and the length, so it excludes --prompt and --steps");
  }
  if (settings.prefill && !settings.expect) refuse<UsageError>("--prefill needs --expect");
  example::Llama model(example::parse_file(paths[0], example::parse_checkpoint), settings.threads);
  const Tokenizer tokenizer = example::parse_file(paths[1], [&](std::string_view bytes) {
    return Tokenizer(bytes, model.checkpoint().vocabulary);
  });
  if (settings.expect) {
    reproduce(model, tokenizer, *settings.expect, settings.prefill.value_or(1));
  } else {
    generate(model, tokenizer, settings);
  }
}

}  // namespace

int main(int argc, char** argv) {
  Settings settings;
  const example::Command command{"stories", usage, options_for(settings),
                                 [&](const example::Words& paths) { run(paths, settings); }};
  return command.execute({argv + 1, argv + argc});
}
