// Writing to caches, the new kinds of Rotary outside the batched call, and what serving refuses.
// test_serving_mixes.cpp checks attention itself.
#include <sstream>

#include "fastrope/fastrope.hpp"
#include "support/catch.hpp"
#include "support/problem.hpp"
#include "support/tensor.hpp"

namespace test_serving {

using Eigen::MatrixXd;
using fastrope::ElementType, fastrope::Index, fastrope::Options, fastrope::Pairing;
using fastrope::Rotary, fastrope::Shape;
using support::AnyTensor, support::check_throws, support::Order;
using List = std::vector<Index>;

AnyTensor filled(const Shape& shape, ElementType type = ElementType::float32, double size = 2) {
  support::Random random(static_cast<std::uint64_t>(shape.tokens + shape.coordinates));
  AnyTensor tensor(type, shape, Order::tokens_first);
  MatrixXd rows = random.uniform(shape.batch * shape.heads * shape.tokens, shape.coordinates, size);
  for (Index at = 0; at < rows.rows(); ++at) {
    const Index head = at / shape.tokens;
    tensor.put(head / shape.heads, head % shape.heads, at % shape.tokens, rows, at);
  }
  return tensor;
}

MatrixXd matrix_of(AnyTensor& tensor, Index batch = 0, Index head = 0) {
  MatrixXd rows(tensor.view().shape().tokens, tensor.view().shape().coordinates);
  for (Index at = 0; at < rows.size(); ++at)
    rows(at) = tensor.get(batch, head, at % rows.rows(), at / rows.rows());
  return rows;
}

void set_token(AnyTensor& tensor, Index batch, Index token, double value) {
  MatrixXd row = MatrixXd::Constant(1, tensor.view().shape().coordinates, value);
  tensor.put(batch, 0, token, row, 0);
}

TEST_CASE("write_to_cache turns and converts tokens into their slots alone", "[serving]") {
  const Rotary rope = with_sections(Rotary(16, Pairing::half_split), {3, 5}).starting_at(40);
  const List positions{5, 70, 9000, 1, 2, 3, /* axis 1 */ 0, 4, 8, -6, 6, 6};
  const List slots{7, -1, 0, 11, 3, 4};
  AnyTensor k = filled({2, 2, 3, 64});
  AnyTensor v = filled({2, 2, 3, 32});
  AnyTensor turned(ElementType::float64, {2, 2, 3, 64});
  rotate_at(k.view(), turned.view(), rope, positions);
  const double angle = 8 * rope.frequencies()[3];  // of token 2, on axis 1
  CHECK(std::abs(turned.get(0, 1, 2, 43) - k.get(0, 1, 2, 43) * std::cos(angle) +
                 k.get(0, 1, 2, 51) * std::sin(angle)) < 1e-14);
  set_token(k, 0, 1, support::not_a_number);

  for (const auto& [type, error] : {std::pair{ElementType::float32, 1e-6},
                                    {ElementType::float16, 1e-3},
                                    {ElementType::q8_0, 0.013}}) {
    AnyTensor keys(type, {3, 2, 4, 64}, Order::tokens_first);
    AnyTensor values(type, {3, 2, 4, 32}, Order::transposed);
    write_to_cache(k.view(), v.view(), keys.view(), values.view(), slots, rope, positions);
    for (Index slot = 0; slot < 12; ++slot) {
      const Index at = std::find(slots.begin(), slots.end(), slot) - slots.begin();
      bool right = true;
      for (Index c = 0; c < 128; ++c) {
        const double key = keys.get(slot / 4, c / 64, slot % 4, c % 64);
        const double value = values.get(slot / 4, c / 64, slot % 4, c % 32);
        right = right &&
                (at == 6 ? std::isnan(key) && std::isnan(value)
                         : std::abs(key - turned.get(at / 3, c / 64, at % 3, c % 64)) < error &&
                               std::abs(value - v.get(at / 3, c / 64, at % 3, c % 32)) < error);
      }
      CHECK(right);
    }
  }
}

TEST_CASE("write_to_cache refuses bad input before it writes", "[serving]") {
  AnyTensor k = filled({1, 1, 2, 32});
  AnyTensor v = k;
  AnyTensor keys(ElementType::q8_0, {2, 1, 2, 32});
  AnyTensor values = keys;
  const AnyTensor untouched = keys;
  List slots{0, 4};
  List positions{0, 1};
  const auto write = [&] {
    write_to_cache(k.view(), v.view(), keys.view(), values.view(), slots,
                   Rotary(32, Pairing::half_split), positions);
  };
  check_throws(write, {"slots[1] is 4", "[-1, 3]"});
  slots = {2, 2};
  check_throws(write, {"slots holds 2 twice"});
  slots = {2};
  check_throws(write, {"slots has 1 entries"});
  slots = {2, 3};
  set_token(v, 0, 1, 1e7);
  check_throws(write, {"V(1, 0)", "value_cache holds q8_0"});
  set_token(v, 0, 1, support::infinity);
  check_throws(write, {"V(1, 0)", "finite"});
  positions.clear();
  check_throws(write, {"positions has 0 entries"});
  CHECK((keys.bytes == untouched.bytes && values.bytes == untouched.bytes));
}

TEST_CASE("shift_rotated moves a q8_0 cache in place, along each axis", "[serving]") {
  const Rotary rope =
      scaled(axial_rotary(16, Pairing::interleaved, 2).starting_at(16), fastrope::LinearScaling{2});
  CHECK((rope.axes() == 2 && rope.first_coordinate() == 16 && rope.pair_axes().back() == 1));
  AnyTensor k = filled({1, 1, 2, 32});
  AnyTensor cache(ElementType::q8_0, {1, 1, 2, 32});
  rotate_at(k.view(), cache.view(), rope, {1, 2, 3, 4});
  shift_rotated(cache.view(), cache.view(), rope, List{5, 5, -2, 0});
  CHECK(support::max_error(matrix_of(cache), matrix_of(k)) > 0.5);
  rotate_at(k.view(), k.view(), rope, {6, 7, 1, 4});
  CHECK(support::max_error(matrix_of(cache), matrix_of(k)) < 0.03);
}

TEST_CASE("starts, lengths, pages and blocks that do not fit are refused by name", "[serving]") {
  AnyTensor q = filled({1, 2, 3, 32});
  AnyTensor k = filled({4, 1, 2, 32}, ElementType::q8_0);
  AnyTensor out(ElementType::float32, {1, 2, 3, 32});
  const AnyTensor untouched = out;
  Rotary rope(32, Pairing::half_split);
  Options good;
  good.query_starts = {0, 1, 3};
  good.key_lengths = {1, 4};
  good.page_table = {3, 99, 0, 2};
  fastrope::ConstTensorView keys = k.view();
  const auto with = [&](List Options::*member, const List& entries) -> std::function<void()> {
    Options options = good;
    options.*member = entries;
    return
        [&, options] { batched_rope_attention(q.view(), keys, keys, out.view(), rope, options); };
  };
  check_throws(with(&Options::page_table, {3, 0, 0, 4}), {"options.page_table[3] is 4", "[0, 3]"});
  check_throws(with(&Options::page_table, {-1, 0, 0, 1}), {"options.page_table[0] is -1"});
  check_throws(with(&Options::page_table, {0, 1, 2}), {"options.page_table has 3 entries"});
  check_throws(with(&Options::page_table, {}), {"K has 4 batch entries", "query_starts"});
  check_throws(with(&Options::key_lengths, {}), {"needs options.key_lengths"});
  check_throws(with(&Options::key_lengths, {1, 5}), {"options.key_lengths[1] is 5"});
  check_throws(with(&Options::key_starts, {0, 1, 2}), {"page_table and options.key_starts"});
  check_throws(with(&Options::query_starts, {1, 1, 3}), {"options.query_starts[0] is 1"});
  check_throws(with(&Options::query_starts, {0, 4, 3}), {"options.query_starts[2] is 3"});
  check_throws(with(&Options::query_starts, {0, 1, 2}), {"options.query_starts[2] is 2"});
  check_throws(with(&Options::query_lengths, {2, 2}), {"options.query_lengths[0] is 2"});
  check_throws(with(&Options::query_lengths, {1}), {"options.query_lengths has 1 entries"});
  const auto call = with(&Options::query_lengths, {});
  keys = {k.bytes.data(), ElementType::q8_0, k.view().shape(), {64, 0, 16, 1}};
  check_throws(call, {"K's stride between tokens is 16", "multiple of 32"});
  keys = {k.bytes.data(), ElementType::q8_0, {4, 1, 2, 16}, {64, 0, 32, 1}};
  check_throws(call, {"K has 16 coordinates", "multiple of 32"});
  keys = k.view();
  check_throws([&] { plan_batched_attention(keys, keys, keys, rope); }, {"Q holds q8_0"});
  rope = rope.starting_at(2);
  check_throws(call, {"from coordinate 2", "Q's 32"});
  rope = axial_rotary(32, Pairing::half_split, 2);
  check_throws(with(&Options::query_positions, {0, 1, 2}), {"query_positions has 3", "2 axes"});

  AnyTensor sound = k;
  for (const int high_byte : {0x7C, 0x7E}) {                  // an infinite scale, and a NaN
    const std::size_t block = 5 * sizeof(fastrope::Q8Block);  // token 1 of page 2
    k.bytes[block] = 0;
    k.bytes[block + 1] = static_cast<std::uint8_t>(high_byte);
    good.keys_rotated = true;
    check_throws(with(&Options::query_lengths, {}), {"K(3, 0) of head 0 in batch entry 1"});
    check_throws(
        [&] { batched_rope_attention(q.view(), sound.view(), keys, out.view(), rope, good); },
        {"V(3, 0) of head 0 in batch entry 1"});
  }
  CHECK((out.bytes == untouched.bytes));
}

TEST_CASE("many short sequences report progress, and are refused as a whole", "[serving]") {
  const Index heads = GENERATE(2, 8);  // which read the values in place, and pack them
  AnyTensor q = filled({1, heads, 900, 4});
  AnyTensor k = filled({1, 1, 900, 4});
  AnyTensor v = k;
  AnyTensor out(ElementType::float32, {1, heads, 900, 4});
  const AnyTensor untouched = out;
  Options options;
  options.threads = 2;
  for (Index start = 0; start <= 600; start += 2) options.key_starts.push_back(start);
  options.key_starts.push_back(900);
  options.query_starts = options.key_starts;
  const auto call = [&] {
    batched_rope_attention(q.view(), k.view(), v.view(), out.view(), Rotary::none(), options);
  };
  for (const Index token : {599, 899}) {
    set_token(v, 0, token, support::not_a_number);
    check_throws(call, {token == 599 ? "batch entry 299" : "batch entry 300"});
    CHECK((out.bytes == untouched.bytes));
    set_token(v, 0, token, 1);
  }
  std::vector<double> shares;
  options.progress = [&](double share) {
    shares.push_back(share);
    return true;
  };
  call();
  CHECK((shares.size() > 2 && std::is_sorted(shares.begin(), shares.end()) && shares.back() == 1));
}

TEST_CASE("packed results over different pages merge, with V a part of K", "[serving]") {
  AnyTensor q = filled({1, 2, 5, 96});
  AnyTensor k = filled({3, 1, 8, 96}, ElementType::q8_0);
  const fastrope::ConstTensorView v(k.bytes.data(), ElementType::q8_0, {3, 1, 8, 64},
                                    k.view().strides());
  const Rotary rope = Rotary(32, Pairing::interleaved).starting_at(64);
  Options options;
  options.keys_rotated = options.log_sum_exp = true;
  options.query_starts = {0, 1, 5};
  options.query_positions = {15, 9, 10, 11, 12};
  AnyTensor parts[2];
  fastrope::BatchResult results[2];
  for (const int part : {0, 1}) {
    parts[part] = AnyTensor(ElementType::float32, {1, 2, 5, 64});
    options.page_table = part == 0 ? List{2, 2} : List{1, 0};
    options.key_lengths = part == 0 ? List{8, 8} : List{8, 5};
    results[part] =
        batched_rope_attention(q.view(), k.view(), v, parts[part].view(), rope, options);
  }
  merge_batched_attention(parts[0].view(), results[0], parts[1].view(), results[1]);
  CHECK(results[0].reports.at(3).reason == "merged from results over different keys");

  support::Random random(1);
  support::Problem second(random, 4, 13, 96, 64);
  second.rope = Rotary::none();
  second.q = matrix_of(q, 0, 1).bottomRows(4);
  second.q.rightCols(32) = support::turned(second.q.rightCols(32), rope.starting_at(0), 9);
  second.k.topRows(8) = matrix_of(k, 2);
  second.k.bottomRows(5) = matrix_of(k, 0).topRows(5);
  second.v = second.k.leftCols(64);
  const support::Expected expected = second.expected();
  CHECK(expected.averaging_error > 0.3);
  CHECK(expected.error_of(matrix_of(parts[0], 0, 1).bottomRows(4)) < 1e-5);
}

TEST_CASE("streams, tables and linear attention take a rope that starts later", "[serving]") {
  support::Random random(2);
  support::Problem problem(random, 40, 40, 4, 2);
  problem.options.causal = true;
  problem.rope = Rotary::from_frequencies({0, 0.7}, Pairing::interleaved);
  problem.follow_keys();
  const support::Expected expected = problem.expected();
  REQUIRE(expected.averaging_error > 0.1);
  const Rotary first = Rotary::from_frequencies({0.7}, Pairing::interleaved);
  const Rotary last = first.starting_at(2);
  const auto linear = [&](const Rotary& rope, const Options& options = {}) {
    return linear_rope_attention(problem.q, problem.k, problem.v, rope, options).output;
  };
  CHECK(support::max_error(linear(last), linear(problem.rope)) < 1e-9);
  problem.general = fastrope::rotary_weights<double>(last, 4, -40, 40);
  CHECK(expected.error_of(problem.run<double>(fastrope::Method::tiled).output) < 1e-12);

  fastrope::StreamOptions declared;
  declared.query_norm = declared.key_norm = declared.value_span = 2;
  declared.tolerance = 1e-3;
  fastrope::StreamingAttention stream(4, 2, last, declared);
  CHECK(expected.error_of(stream.feed(problem.q, problem.k, problem.v).output) < 1e-3);
  std::stringstream file;
  stream.save(file);
  fastrope::StreamingAttention other(4, 2, first, declared);
  check_throws<fastrope::FormatError>([&] { other.load(file); }, {"first rotating coordinate"});

  const Rotary image = axial_rotary(4, Pairing::interleaved, 2);
  check_throws([&] { fastrope::StreamingAttention(4, 2, image, declared); }, {"2 axes", "stream"});
  check_throws([&] { fastrope::rotary_weights<double>(image, 4, 0, 1); }, {"2 axes"});
  check_throws([&] { linear(image); }, {"2 axes"});
  check_throws([&] { linear(first.starting_at(3)); }, {"first rotating coordinate is 3"});
  for (const auto& [member, name] : {std::pair{&Options::query_starts, "query_starts"},
                                     {&Options::key_starts, "key_starts"},
                                     {&Options::query_lengths, "query_lengths"},
                                     {&Options::page_table, "page_table"}}) {
    Options options;
    options.*member = {0};
    check_throws([&] { linear(first, options); }, {name});
  }
}

TEST_CASE("axes that do not fit a rope are refused", "[serving]") {
  const Rotary rope(4, Pairing::half_split);
  check_throws([&] { rope.with_axes(2, {0, 2}); }, {"axis_of_pair[1] is 2"});
  check_throws([&] { rope.with_axes(2, {0}); }, {"axis_of_pair has 1 entries"});
  check_throws([&] { rope.with_axes(0, {0, 0}); }, {"number of axes is 0"});
  check_throws([&] { rope.starting_at(-1); }, {"first rotating coordinate is -1"});
  check_throws([&] { with_sections(rope, {1, 2}); }, {"add up to 3"});
  check_throws([&] { with_interleaved_sections(rope, {-1, 3}); }, {"sections[0] is -1"});
  check_throws([&] { axial_rotary(8, Pairing::half_split, 3); }, {"multiple of 6"});
}

TEST_CASE("pages that no query sees may have been freed", "[serving]") {
  using fastrope::Index;
  support::Random random(31);
  support::Problem problem(random, 2, 20, 4, 4, 2);
  problem.options.left_window = 5;
  problem.options.causal = true;
  problem.options.query_offset = 13;  // so that the queries see keys 8 to 14, in pages 2 and 3
  const support::Expected expected = problem.expected();
  CHECK(expected.averaging_error > 0.1);
  const fastrope::Strides in_pages{4 * problem.k.rowStride(), 0, problem.k.rowStride(),
                                   problem.k.colStride()};
  Eigen::MatrixXd output(2, 4);
  const auto run = [&](std::vector<Index> pages) {
    fastrope::Options options = problem.options;
    options.key_lengths = {20};
    options.page_table = std::move(pages);
    batched_rope_attention(fastrope::view_of(problem.q), {problem.k.data(), {5, 1, 4, 4}, in_pages},
                           {problem.v.data(), {5, 1, 4, 4}, in_pages}, fastrope::view_of(output),
                           problem.rope, options);
  };
  run({-1, -1, 2, 3, -1});
  CHECK(expected.error_of(output) < 1e-12);
  support::check_throws([&] { run({0, 1, -1, 3, 4}); }, {"options.page_table[2] is -1"});
  support::check_throws([&] { run({0, 1, 2, 5, 4}); }, {"options.page_table[3] is 5"});
}

}  // namespace test_serving
