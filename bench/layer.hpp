// One attention layer as an engine holds it: normal queries, and a cache in float or half.
#pragma once

#include <new>
#include <vector>

#include "workloads.hpp"

namespace bench {

struct LayerShape {
  Index heads;
  Index key_heads;
  Index m;
  Index n;
  Index d;
};

/// Engines put their tensors on a cache line.
template <class T>
struct LineAllocator {
  using value_type = T;

  LineAllocator() = default;
  template <class Other>
  explicit LineAllocator(const LineAllocator<Other>& /*other*/) {}

  T* allocate(std::size_t count) {
    return static_cast<T*>(::operator new (count * sizeof(T), std::align_val_t{64}));
  }
  void deallocate(T* data, std::size_t /*count*/) {
    ::operator delete (data, std::align_val_t{64});
  }
  bool operator==(const LineAllocator& /*other*/) const { return true; }
  bool operator!=(const LineAllocator& /*other*/) const { return false; }
};

template <class T>
using Array = std::vector<T, LineAllocator<T>>;

/// Normal entries. Long arrays repeat a stretch of prime length, which keeps set-up short.
template <class T>
Array<T> normal_entries(Index count, double deviation, std::uint64_t seed) {
  const Eigen::MatrixXd stretch =
      support::Random(seed).normal(std::min<Index>(count, 100003), 1, deviation);
  Array<T> entries(static_cast<std::size_t>(count));
  for (Index at = 0; at < count; ++at) {
    entries[static_cast<std::size_t>(at)] =
        at < stretch.size() ? T(static_cast<float>(stretch(at)))
                            : entries[static_cast<std::size_t>(at - stretch.size())];
  }
  return entries;
}

template <class Stored>
struct Layer {
  LayerShape shape;
  Array<float> q;
  Array<Stored> k;
  Array<Stored> v;
  mutable Array<float> output;
  fastrope::Rotary rope;

  /// The logits have the square of `deviation` as theirs.
  explicit Layer(const LayerShape& s, double deviation = 1, double value_deviation = 1)
      : shape(s),
        q(normal_entries<float>(s.heads * s.m * s.d, deviation, 1)),
        k(normal_entries<Stored>(s.key_heads * s.n * s.d, deviation, 2)),
        v(normal_entries<Stored>(s.key_heads * s.n * s.d, value_deviation, 3)),
        output(q.size()),
        rope(s.d, fastrope::Pairing::half_split) {}

  /// The first `m` queries, against all keys.
  fastrope::BatchResult run(const fastrope::Options& options, Index m,
                            bool transposed_v = false) const {
    const auto [heads, key_heads, most, n, d] = shape;
    const fastrope::Shape queries{1, heads, m, d};
    const fastrope::Shape keys{1, key_heads, n, d};
    const fastrope::Strides by_token{0, n * d, d, 1};
    const fastrope::Strides by_coordinate{0, n * d, 1, n};
    return fastrope::batched_rope_attention(
        {q.data(), queries, fastrope::Layout::heads_first}, {k.data(), keys, by_token},
        {v.data(), keys, transposed_v ? by_coordinate : by_token},
        {output.data(), queries, fastrope::Layout::heads_first}, rope, options);
  }

  fastrope::BatchResult run(const fastrope::Options& options) const {
    return run(options, shape.m);
  }

  double cache_bytes() const { return static_cast<double>(2 * k.size() * sizeof(Stored)); }
};

inline fastrope::Options causal_options(bool keys_rotated = false) {
  fastrope::Options options;
  options.causal = true;
  options.keys_rotated = keys_rotated;
  return options;
}

}  // namespace bench
