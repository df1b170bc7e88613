// Rotation alone, against its definition: rotating, shifting a cache, and what both refuse.
#include <Eigen/Core>
#include <cmath>
#include <cstring>
#include <functional>
#include <limits>
#include <vector>

#include "fastrope/attention/rope_attention.hpp"
#include "fastrope/attention/rotate.hpp"
#include "fastrope/position/scaling.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_rotate {

using Eigen::MatrixXd;
using fastrope::ConstTensorView;
using fastrope::ElementType;
using fastrope::Index;
using fastrope::Layout;
using fastrope::Pairing;
using fastrope::Rotary;
using fastrope::Shape;
using fastrope::TensorView;
using fastrope::view_of;
using support::check_throws;
using support::max_error;

Rotary yarn(Index size, Pairing pairing = Pairing::half_split) {
  fastrope::YarnScaling scaling;
  scaling.factor = 4;
  scaling.original_max_position_embeddings = 1024;
  return scaled(Rotary(size, pairing), scaling);
}

/// Random numbers in Layout::tokens_first.
struct Tensor {
  Shape shape;
  MatrixXd tokens;  // one in each column

  explicit Tensor(const Shape& extents)
      : shape(extents),
        tokens(support::Random(1).normal(shape.coordinates,
                                         shape.batch * shape.tokens * shape.heads)) {}

  TensorView view() { return {tokens.data(), shape, Layout::tokens_first}; }

  /// The definition. position(t) is that of token t mod tokens in batch entry ⌊t / tokens⌋.
  MatrixXd turned(const Rotary& rope, const std::function<Index(Index)>& position) const {
    MatrixXd result = tokens;
    const Index pairs = rope.size() / 2;
    const bool interleaved = rope.pairing() == Pairing::interleaved;
    for (Index j = 0; j < tokens.cols(); ++j) {
      for (Index p = 0; p < pairs; ++p) {
        const Index a = interleaved ? 2 * p : p;
        const Index b = interleaved ? a + 1 : p + pairs;
        const double angle = static_cast<double>(position(j / shape.heads)) *
                             rope.frequencies()[static_cast<std::size_t>(p)];
        const double cos = rope.attention_factor() * std::cos(angle);
        const double sin = rope.attention_factor() * std::sin(angle);
        result(a, j) = cos * tokens(a, j) - sin * tokens(b, j);
        result(b, j) = sin * tokens(a, j) + cos * tokens(b, j);
      }
    }
    return result;
  }
};

TEST_CASE("rotating and shifting follow the definition", "[rotate]") {
  const Rotary rope = yarn(6, GENERATE(Pairing::interleaved, Pairing::half_split));
  for (const Shape& shape : {Shape{2, 3, 300, 7}, Shape{2, 300, 1, 7}, Shape{1, 1, 1, 6}}) {
    const Tensor original(shape);
    const Index n = shape.tokens;
    std::vector<Index> list;
    for (Index t = 0; t < shape.batch * n; ++t) list.push_back(t * 37 % 5000 - 100);
    const auto listed = [&](Index t) { return list[static_cast<std::size_t>(t)]; };
    const auto error = [&](const Tensor& actual, const std::function<Index(Index)>& position) {
      return max_error(actual.tokens, original.turned(rope, position));
    };

    Tensor cache = original;
    fastrope::rotate(cache.view(), cache.view(), rope, 4000);
    CHECK(error(cache, [&](Index t) { return 4000 + t % n; }) < 1e-11);
    shift_rotated(cache.view(), cache.view(), rope, -3990);
    CHECK(error(cache, [&](Index t) { return 10 + t % n; }) < 1e-11);
    shift_rotated(cache.view(), cache.view(), rope, list);
    CHECK(error(cache, [&](Index t) { return 10 + t % n + listed(t); }) < 1e-11);

    cache = original;
    rotate_at(cache.view(), cache.view(), rope, list);
    CHECK(error(cache, listed) < 1e-11);
    cache = original;
    rotate_at(cache.view(), cache.view(), rope, {list.begin(), list.begin() + n});
    CHECK(error(cache, [&](Index t) { return listed(t % n); }) < 1e-11);
  }
}

TEST_CASE("a shift does not apply the attention factor again", "[rotate]") {
  const Rotary rope = yarn(2);
  MatrixXd key = fastrope::rotate(MatrixXd::Identity(1, 2), rope, 5);
  shift_rotated(view_of(key), view_of(key), rope, -5);
  CHECK(std::abs(key(0) - 1.138629436111989) < 1e-14);
  CHECK(std::abs(key(1)) < 1e-14);
  CHECK(rope.attention_factor() > 1.13);
}

// The two recipes of docs/migrating.md.
TEST_CASE("a trimmed cache attends as the keys that remain", "[rotate]") {
  support::Random random(2);
  const Rotary rope = yarn(8);
  const MatrixXd q = random.normal(1, 8, 4);
  const MatrixXd k = random.normal(30, 8);
  const MatrixXd v = random.normal(30, 8);
  constexpr Index kept = 4;
  constexpr Index dropped = 10;
  const auto trimmed = [](const MatrixXd& all) {
    MatrixXd rest = all.bottomRows(all.rows() - dropped);
    rest.topRows(kept) = all.topRows(kept);
    return rest;
  };
  fastrope::Options fresh;
  fresh.causal = true;
  fastrope::Options cached = fresh;
  cached.keys_rotated = true;
  MatrixXd cache = fastrope::rotate(k, rope);

  SECTION("at their old positions") {
    cache = trimmed(cache);
    cached.query_positions = fresh.query_positions = {29};
    for (Index j = 0; j < 20; ++j) fresh.key_positions.push_back(j < kept ? j : j + dropped);
  }
  SECTION("moved down, between views that overlap") {
    auto from = cache.bottomRows(30 - kept - dropped);
    auto to = cache.middleRows(kept, from.rows());
    shift_rotated(view_of(from), view_of(to), rope, -dropped);
    cache = MatrixXd(cache.topRows(30 - dropped));
  }
  const MatrixXd values = trimmed(v);
  const MatrixXd expected = rope_attention(q, trimmed(k), values, rope, fresh).output;
  CHECK(max_error(rope_attention(q, cache, values, rope, cached).output, expected) < 1e-13);
  CHECK(max_error(MatrixXd(values.colwise().mean()), expected) > 0.3);
}

TEMPLATE_TEST_CASE("a rotation refuses what is not finite or does not fit", "[rotate]", Eigen::half,
                   Eigen::bfloat16, float, double) {
  const Rotary rope(2, Pairing::interleaved);
  const auto largest = static_cast<double>(Eigen::NumTraits<TestType>::highest());
  const Index tokens = GENERATE(1, 300);
  std::vector<TestType> data(static_cast<std::size_t>(2 * tokens * 3), TestType(1));
  const TensorView view(data.data(), {1, 2, tokens, 3}, Layout::heads_first);
  TestType* const last = &data.back() - 2;
  const std::vector<Index> ones(static_cast<std::size_t>(tokens), 1);
  const auto refused = [&](const char* place, const char* rule) {
    const std::vector<TestType> before = data;
    const auto phrases = {place, "of head 1 in batch entry 0", rule};
    check_throws([&] { fastrope::rotate(view, view, rope, 2 - tokens); }, phrases);
    check_throws([&] { rotate_at(view, view, rope, ones); }, phrases);
    check_throws([&] { shift_rotated(view, view, rope, 1); }, phrases);
    check_throws([&] { shift_rotated(view, view, rope, ones); }, phrases);
    CHECK(std::memcmp(data.data(), before.data(), data.size() * sizeof(TestType)) == 0);
  };
  const char* const last_token = tokens == 1 ? "input(0, " : "input(299, ";

  last[0] = last[1] = static_cast<TestType>(0.92 * largest);
  refused(last_token, "must fit the output's type");
  shift_rotated(view, view, rope, 0);  // As large, but at an angle where it fits.
  CHECK(static_cast<double>(last[1]) > 0.91 * largest);
  last[0] = TestType(1);
  last[1] = static_cast<TestType>(std::numeric_limits<float>::quiet_NaN());
  refused(", 1)", "nan; it must be finite");
  last[1] = TestType(1);
  last[2] = static_cast<TestType>(-std::numeric_limits<float>::infinity());
  refused(", 2)", "is -inf; it must be finite");
}

TEST_CASE("the output's type and the attention factor decide what fits", "[rotate]") {
  Eigen::RowVector2f wide(65519, 0);
  Eigen::Matrix<Eigen::half, 1, 2> narrow;
  fastrope::rotate(view_of(wide), view_of(narrow), Rotary::none());
  CHECK(static_cast<float>(narrow(0)) == 65504);
  wide(0) = 65520;
  check_throws([&] { fastrope::rotate(view_of(wide), view_of(narrow), Rotary::none()); },
               {"input(0, 0)", "65520", "half", "65504"});
  wide(0) = 40000;
  const Rotary doubling = Rotary::from_frequencies({1}, Pairing::half_split, 2);
  check_throws([&] { fastrope::rotate(view_of(wide), view_of(narrow), doubling); }, {"80000"});
  CHECK(static_cast<float>(narrow(0)) == 65504);
}

TEST_CASE("a rotation names its bad arguments", "[rotate]") {
  Tensor tensor({2, 1, 3, 4});
  const TensorView view = tensor.view();
  const Rotary rope = yarn(4);
  fastrope::Threading threading;
  threading.threads = -1;
  check_throws([&] { fastrope::rotate(view, view, rope, 0, threading); },
               {"threading.threads is -1"});
  check_throws([&] { shift_rotated(view, view, rope, Index{1} << 50); }, {"distance is"});
  check_throws([&] { shift_rotated(view, view, rope, std::vector<Index>(2)); },
               {"distances has 2"});
  check_throws([&] { shift_rotated(view, view, yarn(6), 1); }, {"rotary size is 6"});
}

TEST_CASE("a rotation gives the same on any threads", "[rotate]") {
  const Rotary rope = yarn(64);
  Tensor alone({1, 4, 700, 64});
  Tensor shared = alone;
  fastrope::Threading threading;
  threading.threads = 1;
  fastrope::rotate(alone.view(), alone.view(), rope, 3, threading);
  threading.threads = 3;
  SECTION("the library's") {
    fastrope::rotate(shared.view(), shared.view(), rope, 3, threading);
  }
  SECTION("the host's") {
    int jobs = 0;
    threading.parallel_for = [&](int count, const std::function<void(int)>& job) {
      for (int at = count; at-- > 0; ++jobs) job(at);
    };
    fastrope::rotate(shared.view(), shared.view(), rope, 3, threading);
    CHECK(jobs > 1);
  }
  CHECK(max_error(shared.tokens, alone.tokens) == 0);
}

TEST_CASE("a view takes its element type at run time", "[rotate]") {
  std::vector<Eigen::bfloat16> stored{Eigen::bfloat16(3), Eigen::bfloat16(-5)};
  const void* const bytes = stored.data();
  const Shape shape{1, 1, 1, 2};
  const ConstTensorView input(bytes, ElementType::bfloat16, shape, Layout::heads_first);
  std::vector<double> copy(2);
  const TensorView output(&copy[1], ElementType::float64, shape, fastrope::Strides{0, 0, 0, -1});
  fastrope::rotate(input, output, Rotary::none(), 7);
  CHECK(copy == std::vector<double>{-5, 3});
  CHECK(input.element_type() == ElementType::bfloat16);
  CHECK(ConstTensorView(output).element_type() == ElementType::float64);

  const auto view_at = [&](int offset, ElementType type) {
    return TensorView(reinterpret_cast<char*>(copy.data()) + offset, type, shape,
                      Layout::heads_first);
  };
  check_throws([&] { view_at(0, static_cast<ElementType>(99)); }, {"element type is 99"});
  check_throws([&] { view_at(2, ElementType::float32); }, {"2 modulo 4", "aligned for float"});
}

}  // namespace test_rotate
