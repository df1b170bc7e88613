// Many heads on the caller's buffers: layouts, element types, caches and merging.
#include <sys/mman.h>

#include "support/guarantee.hpp"

namespace test_batched {

using fastrope::Index;
using fastrope::Layout;
using fastrope::Method;
using fastrope::Shape;
using support::Problem;

template <class T>
struct Tensor {
  std::vector<T> data;
  fastrope::TensorView view;

  Tensor(const Shape& shape, Layout layout)
      : data(
            static_cast<std::size_t>(shape.batch * shape.heads * shape.tokens * shape.coordinates)),
        view(data.data(), shape, layout) {}

  T& at(Index batch, Index head, Index token, Index c) {
    const fastrope::Strides& step = view.strides();
    return data[static_cast<std::size_t>(batch * step.batch + head * step.head +
                                         token * step.token + c)];
  }

  void fill(support::Random& random, double size) {
    for (T& entry : data) entry = T(static_cast<float>(size * (2 * random.unit() - 1)));
  }

  Eigen::MatrixXd head(Index batch, Index index) {
    Eigen::MatrixXd matrix(view.shape().tokens, view.shape().coordinates);
    for (Index j = 0; j < matrix.rows(); ++j) {
      for (Index c = 0; c < matrix.cols(); ++c)
        matrix(j, c) = static_cast<double>(at(batch, index, j, c));
    }
    return matrix;
  }
};

template <class Stored, class Output>
void check_grouped_heads(double allowed) {
  support::Random random(1);
  for (const auto& [m, d, layout] : {std::tuple{1, 32, Layout::heads_first},
                                     {3, 10, Layout::tokens_first},
                                     {40, 16, Layout::tokens_first},
                                     {37, 6, Layout::heads_first}}) {
    constexpr Index n = 110;
    Tensor<Stored> q({2, 6, m, d}, layout);
    Tensor<Stored> k({2, 2, n, d}, layout);
    Tensor<Stored> v({2, 2, n, 16}, layout);
    Tensor<Output> out({2, 6, m, 16}, layout);
    q.fill(random, 3);
    k.fill(random, 3);
    v.fill(random, 1);
    k.at(1, 1, n - 1, 0) = Stored(std::numeric_limits<float>::quiet_NaN());
    Problem one(random, m, n, d, 16);
    fastrope::Options options{true};
    options.key_lengths = {n, 71};
    options.keys_rotated = d >= 16;
    options.log_sum_exp = true;
    if (d < 16) options.lag_bias = fastrope::LagBias::alibi(6);
    if (d < 16) options.sink_logits = {0, 1, 2, -support::infinity, 4, 5};
    for (const auto set : support::instruction_sets()) {
      options.instruction_set = set;
      const auto result =
          fastrope::batched_rope_attention(q.view, k.view, v.view, out.view, one.rope, options);
      REQUIRE(result.reports.size() == 12);
      for (Index at = 0; at < 12; ++at) {
        CAPTURE(m, d, at, to_string(set));
        one.head = at % 6;
        one.q = q.head(at / 6, one.head);
        one.k = k.head(at / 6, one.head / 3);
        one.v = v.head(at / 6, one.head / 3);
        one.options = options;
        one.options.key_lengths = {at < 6 ? n : 71};
        const support::Expected expected = one.expected();
        CHECK(expected.error_of(out.head(at / 6, one.head)) <= allowed);
        CHECK(expected.log_error_of(result.log_sum_exp.segment(at * m, m)) <= 2e-5);
        CHECK(expected.averaging_error > 0.05);
        CHECK(result.reports.back().instruction_set == set);
      }
    }
  }
}

TEST_CASE("grouped heads work in both layouts and every element type", "[kernels]") {
  check_grouped_heads<float, float>(1e-5);
  check_grouped_heads<double, double>(1e-13);
  check_grouped_heads<Eigen::half, float>(1e-5);
  check_grouped_heads<Eigen::half, Eigen::half>(0x1p-11);
  check_grouped_heads<Eigen::bfloat16, Eigen::bfloat16>(0x1p-8);
}

TEST_CASE("a mask may repeat over heads, or differ between those that share keys", "[batched]") {
  support::Random random(7);
  for (const auto& [m, mask_heads] : {std::pair{2, 1}, {2, 4}, {30, 1}, {30, 4}}) {
    Tensor<float> q({2, 4, m, 8}, Layout::heads_first);
    Tensor<float> k({2, 2, 50, 8}, Layout::heads_first);
    Tensor<float> out({2, 4, m, 8}, Layout::heads_first);
    Tensor<Eigen::half> mask({2, mask_heads, 1, 50}, Layout::heads_first);
    q.fill(random, 2);
    k.fill(random, 2);
    mask.fill(random, 2);
    // Each head hides a key of its own, and each batch entry hides one from all its heads.
    for (Index at = 0; at < 8; ++at) {
      for (const Index key : {at % mask_heads, 10 + at / 4})
        mask.at(at / 4, at % mask_heads, 0, key) = Eigen::half(-support::infinity);
      k.at(at / 4, at % 2, 10 + at / 4, 3) = std::numeric_limits<float>::quiet_NaN();
    }
    Problem one(random, m, 50, 8, 8);
    one.options.additive_mask = mask.view;
    fastrope::batched_rope_attention(q.view, k.view, k.view, out.view, one.rope, one.options);
    for (Index at = 0; at < 8; ++at) {
      one.q = q.head(at / 4, at % 4);
      one.k = one.v = k.head(at / 4, at % 4 / 2);
      one.masks = mask.head(at / 4, at % mask_heads).replicate(m, 1);
      const support::Expected expected = one.expected();
      CHECK(expected.error_of(out.head(at / 4, at % 4)) < 1e-5);
      CHECK(expected.averaging_error > 0.1);
    }
  }
}

TEST_CASE("every finite half is read exactly", "[kernels]") {
  Eigen::Matrix<Eigen::half, 1, Eigen::Dynamic> values(2 * 0x7C00);
  for (Index at = 0; at < values.size(); ++at)
    values(at) =
        Eigen::numext::bit_cast<Eigen::half>(static_cast<std::uint16_t>(at / 2 + at % 2 * 0x8000));
  const Eigen::MatrixXf token = Eigen::MatrixXf::Ones(1, 2);
  for (const auto set : support::instruction_sets()) {
    fastrope::Options options;
    options.instruction_set = set;
    CHECK(fastrope::rope_attention(token, token, values,
                                   fastrope::Rotary(0, fastrope::Pairing::half_split), options)
              .output == values.cast<float>());
  }
}

TEST_CASE("the method is chosen head by head", "[batched]") {
  support::Random random(2);
  constexpr Index n = 8000;
  Tensor<float> q({1, 2, n, 2}, Layout::tokens_first);
  Tensor<float> out({1, 2, n, 2}, Layout::tokens_first);
  Problem one(random, n, n, 2, 2, 0.5);
  q.fill(random, 0.5);
  for (Index i = 0; i < 2 * n; ++i) q.at(0, 1, i / 2, i % 2) *= 400;
  const Eigen::MatrixXf k = one.k.cast<float>();
  const Eigen::MatrixXf v = one.v.cast<float>();
  const fastrope::Options options{false, 1e-3};
  const auto reports =
      fastrope::batched_rope_attention(q.view, fastrope::view_of(k), fastrope::view_of(v), out.view,
                                       one.rope, options)
          .reports;
  const auto plans = fastrope::plan_batched_attention(q.view, fastrope::view_of(k),
                                                      fastrope::view_of(v), one.rope, options);
  CHECK((reports[0].method == Method::low_rank && reports[1].method == Method::tiled));
  CHECK((plans[0].method == Method::low_rank && plans[1].method == Method::tiled));
  for (const Index head : {0, 1}) {
    one.q = q.head(0, head);
    const support::Expected expected = one.expected(support::some_rows(n, 10));
    CHECK(expected.error_of(out.head(0, head)) <= (head == 0 ? reports[0].error_bound : 1e-5));
    CHECK(expected.averaging_error > 0.02);
  }
}

TEST_CASE("any dense Eigen expression is an input, and an input can be the output", "[batched]") {
  support::Random random(3);
  Problem problem(random, 50, 70, 6, 6, 2);
  const support::Expected expected = problem.expected();
  CHECK(expected.averaging_error > 0.1);
  const Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor> by_rows = problem.q;
  Eigen::MatrixXd wide = Eigen::MatrixXd::Constant(140, 9, support::not_a_number);
  wide(Eigen::seqN(0, 70, 2), Eigen::seqN(0, 6)) = problem.k;
  const Eigen::Map<const Eigen::MatrixXd, 0, Eigen::Stride<140, 2>> strided(wide.data(), 70, 6);
  CHECK(expected.error_of(fastrope::rope_attention(by_rows.topRows(50), strided,
                                                   (2 * problem.v.array()) / 2, problem.rope)
                              .output) < 1e-13);

  const Eigen::MatrixXd upside_down = problem.v.colwise().reverse();
  const fastrope::ConstTensorView backwards(upside_down.data() + 69, {1, 1, 70, 6},
                                            fastrope::Strides{0, 0, -1, 70});
  using fastrope::view_of;
  fastrope::batched_rope_attention(view_of(problem.q), view_of(problem.k), backwards,
                                   view_of(problem.q), problem.rope);
  CHECK(expected.error_of(problem.q) < 1e-13);
}

TEST_CASE("empty input gives empty output, and no keys give zeros", "[batched]") {
  const fastrope::Rotary rope(0, fastrope::Pairing::interleaved);
  for (const Method method :
       {Method::automatic, Method::naive, Method::tiled, Method::fft, Method::low_rank}) {
    for (const auto& [m, n, d, dv] : {std::tuple{0, 0, 4, 4},
                                      {0, 30, 4, 4},
                                      {3, 0, 4, 4},
                                      {30, 0, 4, 4},
                                      {30, 30, 4, 0},
                                      {3, 30, 0, 2},
                                      {30, 30, 0, 2}}) {
      CAPTURE(to_string(method), m, n, d, dv);
      const auto result =
          fastrope::rope_attention(Eigen::MatrixXf::Ones(m, d), Eigen::MatrixXf::Ones(n, d),
                                   Eigen::MatrixXf::Ones(n, dv), rope, {false, 1e-3, method});
      CHECK(support::max_error(result.output, Eigen::MatrixXf::Constant(m, dv, n > 0 ? 1 : 0)) <
            1e-6);
    }
  }
  CHECK(fastrope::batched_rope_attention({}, {}, {}, {}, rope).reports.empty());
}

TEST_CASE("strides may take offsets past 2^31", "[batched]") {
  constexpr Index stride = (Index{1} << 27) + 16;  // only the pages that are touched take memory
  constexpr std::size_t bytes = 40 * stride * sizeof(float);
  void* const memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE,
                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  REQUIRE(memory != MAP_FAILED);
  using Far =
      Eigen::Map<Eigen::Matrix<float, Eigen::Dynamic, 4, Eigen::RowMajor>, 0, Eigen::OuterStride<>>;
  const auto far = [&](Index column, Index rows) {
    return Far(static_cast<float*>(memory) + column, rows, 4, Eigen::OuterStride<>(stride));
  };
  support::Random random(4);
  for (const Index m : {2, 40}) {
    Problem problem(random, m, 40, 4, 4);
    Far tokens[] = {far(0, m), far(4, 40), far(8, 40), far(12, m)};
    tokens[0] = problem.q.cast<float>();
    tokens[1] = problem.k.cast<float>();
    tokens[2] = problem.v.cast<float>();
    const support::Expected expected = problem.expected();
    for (const Method method : {Method::naive, Method::tiled, Method::fft, Method::low_rank}) {
      using fastrope::view_of;
      tokens[3].setZero();
      fastrope::batched_rope_attention(view_of(tokens[0]), view_of(tokens[1]), view_of(tokens[2]),
                                       view_of(tokens[3]), problem.rope, {false, 1e-4, method});
      CHECK(expected.error_of(tokens[3].cast<double>()) <= 1e-4);
    }
    CHECK(expected.averaging_error > 0.05);
  }
  munmap(memory, bytes);
}

TEST_CASE("rotate() makes a cache that decodes as the whole sequence does", "[kernels]") {
  support::Random random(5);
  Problem problem(random, 70, 70, 16, 16, 2);
  problem.options.causal = true;
  const support::Expected expected = problem.expected();
  CHECK(support::max_error(fastrope::rotate(problem.k, problem.rope, 4090),
                           support::turned(problem.k, problem.rope, 4090)) < 1e-14);
  Eigen::MatrixXd cache = problem.k;
  Eigen::MatrixXd decoded(70, 16);
  problem.options.keys_rotated = true;
  for (Index i = 0; i < 70; ++i) {
    auto key = cache.row(i);
    fastrope::rotate_at(fastrope::view_of(key), fastrope::view_of(key), problem.rope, {i});
    decoded.row(i) =
        fastrope::rope_attention(problem.q.row(i), cache.topRows(i + 1), problem.v.topRows(i + 1),
                                 problem.rope, problem.options)
            .output;
  }
  CHECK(expected.error_of(decoded) < 1e-13);
  CHECK(expected.averaging_error > 0.1);
}

TEST_CASE("results over different keys merge, bounds included", "[batched]") {
  support::Random random(6);
  Problem problem(random, 600, 600, 4, 3);
  problem.options = {true, 1e-4};
  problem.options.log_sum_exp = true;
  const support::Expected expected = problem.expected();
  for (const Method method : {Method::tiled, Method::low_rank}) {
    const auto part = [&](Index first, Index count) {
      fastrope::Options options = problem.options;
      options.method = method;
      options.query_offset = -first;
      return fastrope::rope_attention(problem.q, problem.k.middleRows(first, count),
                                      problem.v.middleRows(first, count), problem.rope, options);
    };
    auto merged = merge_attention(merge_attention(part(450, 150), part(290, 160)), part(0, 290));
    CHECK((merged.report.error_bound == 0) == (method == Method::tiled));
    merged.report.error_bound += 1e-13;
    support::check_guarantee(merged, expected, 4e-4);
    auto without = merged;
    without.log_sum_exp.resize(0);
    support::check_throws([&] { merge_attention(merged, without); }, {"options.log_sum_exp"});
  }
  CHECK(expected.averaging_error > 0.1);
}

}  // namespace test_batched
