// Continuous batching on a paged q8_0 cache. Requests come and go; each step is one write and one
// attention call for all of them, with pieces of prompts beside single tokens.
#include <algorithm>
#include <cstdio>
#include <fastrope/fastrope.hpp>
#include <numeric>
#include <vector>

namespace {

using fastrope::Index, fastrope::Layout;
/// A row for each token, which holds all its heads.
using Tokens = Eigen::Matrix<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

constexpr Index heads = 8;
constexpr Index key_heads = 2;
constexpr Index d = 64;
constexpr Index page_tokens = 16;
constexpr Index pages = 24;
constexpr Index longest_piece = 48;  // of a prompt, in one step

fastrope::TensorView packed(Tokens& tokens) {
  return {tokens.data(), {1, tokens.cols() / d, tokens.rows(), d}, Layout::tokens_first};
}

/// Random tokens stand in for a model's projections.
struct Request {
  Request(Index prompt_tokens, Index answer_tokens)
      : prompt(prompt_tokens),
        q(3 * Tokens::Random(prompt + answer_tokens, heads * d)),
        k(3 * Tokens::Random(q.rows(), key_heads * d)),
        v(Tokens::Random(q.rows(), key_heads * d)),
        output(q.rows(), heads * d) {}

  Index pages_needed() const { return (q.rows() + page_tokens - 1) / page_tokens; }
  Index next_tokens() const { return std::clamp<Index>(prompt - cached, 1, longest_piece); }

  Index prompt;
  Tokens q;
  Tokens k;
  Tokens v;
  Tokens output;
  Index cached = 0;
  std::vector<Index> own_pages;
};

struct Cache {
  fastrope::TensorView view() {
    return {blocks.data(), {pages, key_heads, page_tokens, d}, Layout::heads_first};
  }

  std::vector<fastrope::Q8Block> blocks{pages * key_heads * page_tokens * d /
                                        fastrope::Q8Block::size};
};

void step(const std::vector<Request*>& running, Cache& keys, Cache& values,
          const fastrope::Rotary& rope) {
  fastrope::Options options;
  options.causal = options.keys_rotated = true;
  options.query_starts = {0};
  std::vector<Index> positions;
  std::vector<Index> slots;
  for (const Request* request : running) {
    const Index length = request->cached + request->next_tokens();
    for (Index at = request->cached; at < length; ++at) {
      const Index page = request->own_pages[static_cast<std::size_t>(at / page_tokens)];
      positions.push_back(at);
      slots.push_back(page * page_tokens + at % page_tokens);
    }
    options.query_starts.push_back(static_cast<Index>(slots.size()));
    options.key_lengths.push_back(length);
    std::vector<Index> row = request->own_pages;
    row.resize(pages, -1);
    options.page_table.insert(options.page_table.end(), row.begin(), row.end());
  }

  const Index count = options.query_starts.back();
  Tokens q(count, heads * d);
  Tokens k(count, key_heads * d);
  Tokens v(count, key_heads * d);
  for (std::size_t s = 0; s < running.size(); ++s) {
    const Request& request = *running[s];
    const Index m = request.next_tokens();
    q.middleRows(options.query_starts[s], m) = request.q.middleRows(request.cached, m);
    k.middleRows(options.query_starts[s], m) = request.k.middleRows(request.cached, m);
    v.middleRows(options.query_starts[s], m) = request.v.middleRows(request.cached, m);
  }

  Tokens output(count, heads * d);
  fastrope::write_to_cache(packed(k), packed(v), keys.view(), values.view(), slots, rope,
                           positions);
  fastrope::batched_rope_attention(packed(q), keys.view(), values.view(), packed(output), rope,
                                   options);

  for (std::size_t s = 0; s < running.size(); ++s) {
    Request& request = *running[s];
    const Index m = request.next_tokens();
    request.output.middleRows(request.cached, m) = output.middleRows(options.query_starts[s], m);
    request.cached += m;
  }
}

/// Against one call on the request alone, in float: what remains is the rounding to 8 bits.
double error_of(Request& request, const fastrope::Rotary& rope) {
  Tokens exact = request.output;
  fastrope::Options options;
  options.causal = true;
  fastrope::batched_rope_attention(packed(request.q), packed(request.k), packed(request.v),
                                   packed(exact), rope, options);
  return (exact - request.output).cwiseAbs().maxCoeff();
}

}  // namespace

int main() try {
  const fastrope::Rotary rope(d, fastrope::Pairing::half_split);
  Cache keys;
  Cache values;
  std::vector<Index> free_pages(pages);
  std::iota(free_pages.begin(), free_pages.end(), 0);
  std::vector<Request> requests{{100, 20}, {7, 30}, {150, 5}, {60, 12}, {130, 9}, {1, 3}};
  auto waiting = requests.begin();
  std::vector<Request*> running;

  for (int steps = 1; waiting != requests.end() || !running.empty(); ++steps) {
    while (waiting != requests.end() &&
           waiting->pages_needed() <= static_cast<Index>(free_pages.size())) {
      waiting->own_pages.assign(free_pages.end() - waiting->pages_needed(), free_pages.end());
      free_pages.resize(free_pages.size() - waiting->own_pages.size());
      running.push_back(&*waiting++);
    }
    step(running, keys, values, rope);
    for (std::size_t s = running.size(); s-- > 0;) {
      Request& request = *running[s];
      if (request.cached < request.q.rows()) continue;
      const double error = error_of(request, rope);
      std::printf("step %d: a request of %td tokens is done, within %.3f of a cache in float\n",
                  steps, request.cached, error);
      if (!(error < 0.05)) return 1;
      free_pages.insert(free_pages.end(), request.own_pages.begin(), request.own_pages.end());
      running.erase(running.begin() + static_cast<Index>(s));
    }
  }
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "serving: %s\n", error.what());
  return 1;
}
