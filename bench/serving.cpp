// What an inference engine asks for: packed batches, paged and quantised caches, several axes of
// position, and latent attention. docs/serving.md has the figures.
#include <numeric>

#include "measure.hpp"

namespace bench {
namespace serving {

using fastrope::ElementType, fastrope::Layout, fastrope::Options, fastrope::Rotary, fastrope::Shape;
using fastrope::TensorView;
using List = std::vector<Index>;

struct Model {
  const char* name;
  Index heads;
  Index key_heads;
  Index d;
};

constexpr Model smollm2{"smollm2", 9, 3, 64};
constexpr Model llama3{"llama3", 32, 8, 128};

/// Normal numbers in any element type. The tokens are overlapping runs of one random list.
class Tensor {
 public:
  Tensor(ElementType type, const Shape& shape, Layout layout, std::uint64_t seed) {
    const Index count = shape.batch * shape.heads * shape.tokens * shape.coordinates;
    const Index bytes = type == ElementType::float32   ? 4 * count
                        : type == ElementType::float16 ? 2 * count
                                                       : count / 32 * 34;
    lines_.resize(static_cast<std::size_t>(bytes / 64 + 1));
    view = TensorView(lines_.data(), type, shape, layout);
    const Tokens pattern = support::Random(seed).normal<float>(
        1, shape.batch + 1024 * shape.heads + shape.tokens + shape.coordinates);
    fastrope::rotate(fastrope::ConstTensorView(pattern.data(), shape, {1, 1024, 1, 1}), view,
                     Rotary::none());
  }
  Tensor(const Tensor&) = delete;
  Tensor& operator=(const Tensor&) = delete;

  TensorView view;

 private:
  struct alignas(64) Line {
    char bytes[64];
  };
  std::vector<Line> lines_;
};

TensorView tokens_of(const TensorView& all, Index first, Index end) {
  Shape shape = all.shape();
  shape.tokens = end - first;
  return {static_cast<float*>(all.data()) + first * all.strides().token, shape, all.strides()};
}

Options decoding(int threads) {
  Options options;
  options.causal = options.keys_rotated = true;
  options.threads = threads;
  return options;
}

/// One packed call against a call for each sequence. `lengths` holds m and n of each.
double packed(const std::vector<std::pair<Index, Index>>& lengths, int threads,
              benchmark::UserCounters& counters) {
  const Options each = decoding(threads);
  Options all = each;
  all.query_starts = all.key_starts = {0};
  for (const auto& [m, n] : lengths) {
    all.query_starts.push_back(all.query_starts.back() + m);
    all.key_starts.push_back(all.key_starts.back() + n);
  }
  const Shape queries{1, smollm2.heads, all.query_starts.back(), smollm2.d};
  const Shape keys{1, smollm2.key_heads, all.key_starts.back(), smollm2.d};
  const Tensor q(ElementType::float32, queries, Layout::tokens_first, 1);
  const Tensor k(ElementType::float32, keys, Layout::tokens_first, 2);
  const Tensor v(ElementType::float32, keys, Layout::tokens_first, 3);
  const Tensor out(ElementType::float32, queries, Layout::tokens_first, 4);
  const Rotary rope(smollm2.d, fastrope::Pairing::half_split);
  const auto separately = [&] {
    for (std::size_t s = 0; s < lengths.size(); ++s) {
      const auto part = [s](const Tensor& tensor, const List& starts) {
        return tokens_of(tensor.view, starts[s], starts[s + 1]);
      };
      batched_rope_attention(part(q, all.query_starts), part(k, all.key_starts),
                             part(v, all.key_starts), part(out, all.query_starts), rope, each);
    }
  };
  const auto times = race(
      {[&] { batched_rope_attention(q.view, k.view, v.view, out.view, rope, all); }, separately},
      0.5);
  counters["speedup"] = times[1] / times[0];
  return times[0];
}

/// A cache of sequences of one length, in pages that are shuffled; or without pages if `page` is 0.
struct Cache {
  static constexpr Index sequences = 4;

  Cache(const Model& model, Index m, Index n, ElementType type, Index page, int threads,
        Layout layout = Layout::heads_first)
      : shape{page > 0 ? sequences * n / page : sequences, model.key_heads, page > 0 ? page : n,
              model.d},
        q(ElementType::float32, {sequences, model.heads, m, model.d}, Layout::heads_first, 1),
        k(type, shape, layout, 2),
        v(type, shape, layout, 3),
        out(ElementType::float32, q.view.shape(), Layout::heads_first, 4),
        rope(model.d, fastrope::Pairing::half_split),
        options(decoding(threads)) {
    if (page == 0) return;
    options.key_lengths.assign(sequences, n);
    List& table = options.page_table;
    table.resize(static_cast<std::size_t>(shape.batch));
    std::iota(table.begin(), table.end(), 0);
    support::Random random(5);
    for (std::size_t at = 1; at < table.size(); ++at)
      std::swap(table[at],
                table[static_cast<std::size_t>(random.integer(0, static_cast<Index>(at)))]);
  }

  Job job() const {
    return [this] { batched_rope_attention(q.view, k.view, v.view, out.view, rope, options); };
  }

  Shape shape;
  Tensor q;
  Tensor k;
  Tensor v;
  Tensor out;
  Rotary rope;
  Options options;
};

double paged(const Model& model, Index m, Index n, Index page, int threads, Layout layout,
             benchmark::UserCounters& counters) {
  const Cache in_pages(model, m, n, ElementType::float16, page, threads, layout);
  const Cache contiguous(model, m, n, ElementType::float16, 0, threads, layout);
  const auto times = race({in_pages.job(), contiguous.job()}, 0.7);
  counters["time_over_contiguous"] = times[0] / times[1];
  return times[0];
}

double quantised(const Model& model, Index n, int threads, benchmark::UserCounters& counters) {
  const Cache bytes(model, 1, n, ElementType::q8_0, 0, threads);
  const Cache halves(model, 1, n, ElementType::float16, 0, threads);
  const auto times = race({bytes.job(), halves.job()}, 0.7);
  counters["speedup_over_half"] = times[1] / times[0];
  return times[0];
}

/// A step of DeepSeek's decoding, against the same with the values in memory of their own.
double latent(Index heads, ElementType type, int threads, benchmark::UserCounters& counters) {
  constexpr Index n = 16384;
  const Tensor q(ElementType::float32, {1, heads, 1, 576}, Layout::heads_first, 1);
  const Tensor k(type, {1, 1, n, 576}, Layout::heads_first, 2);
  const Tensor copy(type, {1, 1, n, 512}, Layout::heads_first, 2);
  const Tensor out(ElementType::float32, {1, heads, 1, 512}, Layout::heads_first, 3);
  const TensorView leading(k.view.data(), type, copy.view.shape(), k.view.strides());
  const Rotary rope = Rotary(64, fastrope::Pairing::interleaved).starting_at(512);
  const auto with = [&](const TensorView& v) {
    batched_rope_attention(q.view, k.view, v, out.view, rope, decoding(threads));
  };
  const auto times = race({[&] { with(leading); }, [&] { with(copy.view); }}, 0.4);
  counters["GFLOPs"] = 2e-9 * static_cast<double>(heads * n * (576 + 512)) / times[0];
  counters["time_over_separate_values"] = times[0] / times[1];
  return times[0];
}

/// low_rank on an image of a million tokens, against the same tokens as a sequence.
double image(benchmark::UserCounters& counters) {
  constexpr Index side = 1024;
  const Workload sequence = workload("bounded8", side * side);
  Workload grid = sequence;
  grid.rope = fastrope::axial_rotary(8, fastrope::Pairing::interleaved, 2, 100);
  List& positions = grid.options.key_positions;
  for (Index at = 0; at < 2 * side * side; ++at)
    positions.push_back(at < side * side ? at / side : at % side);
  grid.options.query_positions = positions;
  Tokens output;
  const auto times =
      race({[&] { counters["bound"] = grid.run(Method::low_rank, output).error_bound; },
            [&] { sequence.run(Method::low_rank, output); }},
           0);
  counters["time_over_one_axis"] = times[0] / times[1];
  return times[0];
}

void add_on_threads(int threads) {
  const auto add_one = [threads](const std::string& name, const auto& measure) {
    add("serving/" + name + "/threads:" + std::to_string(threads), measure);
  };
  support::Random random(1);
  std::vector<std::pair<Index, Index>> steps;
  std::vector<std::pair<Index, Index>> prompts;
  std::vector<std::pair<Index, Index>> mixed{{512, 512}, {128, 1024}};
  for (Index s = 0; s < 512; ++s) {
    steps.emplace_back(1, random.integer(8, 64));
    const Index length = random.integer(2, 24);
    prompts.emplace_back(length, length);
    if (s < 30) mixed.emplace_back(1, random.integer(100, 2000));
  }
  add_one("packed/short_steps", [=](auto& counters) { return packed(steps, threads, counters); });
  add_one("packed/short_prompts",
          [=](auto& counters) { return packed(prompts, threads, counters); });
  add_one("packed/mixed", [=](auto& counters) { return packed(mixed, threads, counters); });
  for (const Model& model : {smollm2, llama3}) {
    const std::string name = model.name;
    const Index n = model.d == 64 ? 65536 : 16384;
    for (const Layout layout : {Layout::heads_first, Layout::tokens_first}) {
      const std::string prefix =
          "paged/" + name + (layout == Layout::heads_first ? "/heads_first" : "/tokens_first");
      for (const Index page : {1, 16, 64}) {
        add_one(prefix + "/decode/page:" + std::to_string(page), [=](auto& counters) {
          return paged(model, 1, n, page, threads, layout, counters);
        });
      }
      add_one(prefix + "/decode_2048/page:16",
              [=](auto& counters) { return paged(model, 1, 2048, 16, threads, layout, counters); });
      add_one(prefix + "/prefill/page:16", [=](auto& counters) {
        return paged(model, 64, 2048, 16, threads, layout, counters);
      });
    }
    add_one("q8_0/" + name, [=](auto& counters) { return quantised(model, n, threads, counters); });
  }
  for (const Index heads : {16, 128}) {
    for (const ElementType type : {ElementType::float16, ElementType::q8_0}) {
      add_one(
          "latent/heads:" + std::to_string(heads) + (type == ElementType::q8_0 ? "/q8_0" : "/half"),
          [=](auto& counters) { return latent(heads, type, threads, counters); });
    }
  }
}

}  // namespace serving

void add_serving_benchmarks() {
  for (const int threads : {1, 2}) serving::add_on_threads(threads);
  add("serving/image", serving::image);
}

}  // namespace bench
