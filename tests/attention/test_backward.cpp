// The batched backward call: its layouts, its threads and its refusals.
#include <algorithm>
#include <vector>

#include "support/catch.hpp"
#include "support/gradients.hpp"
#include "support/tensor.hpp"

namespace batched_backward {

using Eigen::MatrixXd;
using fastrope::ElementType;
using fastrope::Index;
using fastrope::Method;
using fastrope::Shape;
using support::AnyTensor;
using support::check_throws;
using support::Order;

/// Some tokens of one head.
MatrixXd rows_of(AnyTensor& tensor, Index batch, Index head, Index first, Index count) {
  MatrixXd rows(count, tensor.view().shape().coordinates);
  for (Index at = 0; at < rows.size(); ++at)
    rows(at) = tensor.get(batch, head, first + at % count, at / count);
  return rows;
}

/// A forward and a backward call, with two query heads for each key head.
struct Step {
  Step(ElementType type, Index batch, Index key_heads, Index m, Index n, Index d = 6)
      : rope(4, fastrope::Pairing::half_split) {
    const Shape of_q{batch, 2 * key_heads, m, d};
    const Shape of_k{batch, key_heads, n, d};
    const Shape of_v{batch, key_heads, n, 3};
    const Shape of_output{batch, 2 * key_heads, m, 3};
    q = filled({type, of_q, Order::tokens_first});
    k = filled({type, of_k, Order::transposed});
    v = filled({type, of_v});
    upstream = filled({type, of_output, Order::transposed});
    output = {type, of_output, Order::tokens_first};
    dq = {type, of_q, Order::transposed};
    dk = {type, of_k, Order::tokens_first};
    dv = {type, of_v};
    options.causal = true;
    options.log_sum_exp = true;
  }

  AnyTensor filled(AnyTensor tensor) {
    const Shape shape = tensor.view().shape();
    for (Index h = 0; h < shape.batch * shape.heads; ++h) {
      MatrixXd rows = random.uniform(shape.tokens, shape.coordinates, 1.5);
      for (Index i = 0; i < shape.tokens; ++i)
        tensor.put(h / shape.heads, h % shape.heads, i, rows, i);
    }
    return tensor;
  }

  static void set(AnyTensor& tensor, Index head, Index token, double value) {
    MatrixXd row = MatrixXd::Constant(1, tensor.view().shape().coordinates, value);
    tensor.put(0, head, token, row, 0);
  }

  fastrope::WeightsRef weights() const { return general ? fastrope::WeightsRef(*general) : rope; }

  void attend() {
    forward =
        batched_rope_attention(q.view(), k.view(), v.view(), output.view(), weights(), options);
  }

  fastrope::BatchGradients backward(const fastrope::GradientViews& views) {
    return batched_rope_attention_backward(q.view(), k.view(), v.view(), output.view(), forward,
                                           upstream.view(), views, weights(), options, request);
  }
  fastrope::BatchGradients backward() { return backward({dq.view(), dk.view(), dv.view()}); }

  /// How far one sequence's gradients are from the naive ones of each head alone, whose options are
  /// `alone`. `queries` and `keys` are its first token and how many there are.
  double error_of(Index batch, std::pair<Index, Index> queries, std::pair<Index, Index> keys,
                  fastrope::Options alone) {
    alone.method = Method::naive;
    double error = 0;
    for (Index h = 0; h < k.view().shape().heads; ++h) {
      const auto of_keys = [&](AnyTensor& all) {
        return rows_of(all, batch, h, keys.first, keys.second);
      };
      MatrixXd dk_left = of_keys(dk);
      MatrixXd dv_left = of_keys(dv);
      for (const Index head : {2 * h, 2 * h + 1}) {
        const auto of_queries = [&](AnyTensor& all) {
          return rows_of(all, batch, head, queries.first, queries.second);
        };
        const support::Gradients expected = fastrope::rope_attention_backward(
            of_queries(q), of_keys(k), of_keys(v), of_queries(upstream), weights(), alone);
        error = std::max(error, support::max_error(of_queries(dq), expected.dQ));
        dk_left -= expected.dK;
        dv_left -= expected.dV;
      }
      error = std::max({error, support::largest_of(dk_left), support::largest_of(dv_left)});
    }
    return error;
  }

  support::Random random{7};
  AnyTensor q, k, v, upstream, output, dq, dk, dv;
  fastrope::Rotary rope;
  std::optional<fastrope::RelativeWeights<double>> general;
  fastrope::Options options;
  fastrope::GradientRequest request;
  fastrope::BatchResult forward;
};

fastrope::Options causal() {
  fastrope::Options options;
  options.causal = true;
  return options;
}

TEST_CASE("the backward pass takes grouped heads of every element type and layout") {
  const std::pair<ElementType, double> cases[] = {{ElementType::float64, 1e-13},
                                                  {ElementType::float32, 5e-6},
                                                  {ElementType::float16, 5e-3},
                                                  {ElementType::bfloat16, 4e-2}};
  for (const auto& [type, tolerance] : cases) {
    Step step(type, 2, 2, 20, 33);
    step.options.key_lengths = {33, 25};
    step.options.query_lengths = {17, 20};
    step.attend();
    CHECK(step.backward().reports.size() == 8);
    CHECK(step.error_of(0, {0, 17}, {0, 33}, causal()) < tolerance);
    CHECK(step.error_of(1, {0, 20}, {0, 25}, causal()) < tolerance);
    CHECK(support::largest_of(rows_of(step.dq, 0, 3, 0, 17)) > 0.2);
    CHECK(support::largest_of(rows_of(step.dq, 0, 3, 17, 3)) == 0);
    CHECK(support::largest_of(rows_of(step.dk, 1, 1, 25, 8)) == 0);
    CHECK(support::largest_of(rows_of(step.dv, 1, 0, 25, 8)) == 0);
  }
}

TEST_CASE("each packed sequence has the gradients that it has alone") {
  Step step(ElementType::float64, 1, 2, 60, 100);
  step.options.query_starts = {0, 30, 30, 31, 55, 60};
  step.options.key_starts = {0, 50, 54, 80, 100, 100};
  step.options.threads = 3;
  step.attend();
  CHECK(step.backward().reports.size() == 20);
  for (std::size_t s = 0; s < 5; ++s) {
    const auto tokens = [&](const std::vector<Index>& starts) {
      return std::pair{starts[s], starts[s + 1] - starts[s]};
    };
    CHECK(step.error_of(0, tokens(step.options.query_starts), tokens(step.options.key_starts),
                        causal()) < 1e-13);
  }
}

TEST_CASE("gradients are turned back on several axes, and from any coordinate") {
  Step step(ElementType::float64, 1, 1, 5, 5, 7);
  step.rope = step.rope.with_axes(2, {1, 0}).starting_at(2);
  step.options.query_positions = step.options.key_positions = {0, 1, 1, 2, 700, 9, 3, 80, 4, 4};
  step.attend();
  step.backward();
  for (const auto& [tokens, gradient] :
       {std::pair{&step.q, &step.dq}, std::pair{&step.k, &step.dk}}) {
    MatrixXd token = rows_of(*tokens, 0, 0, 2, 1);
    for (Index c = 0; c < 7; ++c) {
      double slope = 0;
      for (const double side : {1, -1}) {
        MatrixXd moved = token;
        moved(c) += side * 1e-5;
        tokens->put(0, 0, 2, moved, 0);
        step.attend();
        for (Index at = 0; at < 30; ++at) {
          slope += side / 2e-5 * step.output.get(0, at / 15, at % 5, at % 3) *
                   step.upstream.get(0, at / 15, at % 5, at % 3);
        }
      }
      CHECK(std::abs(slope) > 1e-4);
      CHECK(std::abs(gradient->get(0, 0, 2, c) - slope) < 1e-8);
    }
    tokens->put(0, 0, 2, token, 0);
  }
}

TEST_CASE("the backward pass repeats bit for bit on many threads") {
  // One key head is shared out between the threads, and eight are taken whole.
  const Index key_heads = GENERATE(1, 8);
  const Index tokens = key_heads == 1 ? 900 : 150;
  Step step(ElementType::float32, 1, key_heads, tokens, tokens);
  if (GENERATE(false, true)) {
    step.general.emplace(6, support::blocks(6), 0, step.random.uniform(tokens, 12));
    step.request.table = true;
  }
  step.options.threads = 1;
  step.attend();
  const MatrixXd d_table_alone = step.backward().d_table;
  const MatrixXd dk_alone = rows_of(step.dk, 0, 0, 0, tokens);
  const MatrixXd dq_alone = rows_of(step.dq, 0, 1, 0, tokens);
  step.options.threads = 4;
  const MatrixXd d_table = step.backward().d_table;
  CHECK(support::max_error(d_table, d_table_alone) < 1e-4);
  CHECK(support::max_error(rows_of(step.dk, 0, 0, 0, tokens), dk_alone) < 1e-5);
  CHECK(support::max_error(rows_of(step.dq, 0, 1, 0, tokens), dq_alone) < 1e-5);
  const auto all = [&] { return std::vector{step.dq.bytes, step.dk.bytes, step.dv.bytes}; };
  const auto first = all();
  for (int repeat = 0; repeat < 3; ++repeat) {
    CHECK(support::max_error(step.backward().d_table, d_table) == 0);
    CHECK((all() == first));
  }
}

TEST_CASE("the gradients may overwrite the inputs") {
  Step step(ElementType::float32, 1, 2, 20, 20);
  step.attend();
  step.backward();
  step.backward({step.q.view(), step.k.view(), step.v.view()});
  CHECK(rows_of(step.q, 0, 3, 0, 20) == rows_of(step.dq, 0, 3, 0, 20));
  CHECK(rows_of(step.k, 0, 1, 0, 20) == rows_of(step.dk, 0, 1, 0, 20));
  CHECK(rows_of(step.v, 0, 1, 0, 20) == rows_of(step.dv, 0, 1, 0, 20));
}

TEST_CASE("the backward pass takes empty shapes") {
  const Index shapes[][4] = {{0, 4, 2, 2}, {4, 0, 2, 2}, {3, 4, 0, 2}, {3, 4, 2, 0}};
  for (const auto& [m, n, d, dv] : shapes) {
    const auto ones = [](Index rows, Index columns) {
      return MatrixXd(MatrixXd::Ones(rows, columns));
    };
    const support::Gradients found = fastrope::rope_attention_backward(
        ones(m, d), ones(n, d), ones(n, dv), ones(m, dv), fastrope::Rotary::none());
    CHECK(support::max_error(found.dQ, MatrixXd(0 * ones(m, d))) == 0);
    CHECK(support::max_error(found.dK, MatrixXd(0 * ones(n, d))) == 0);
    CHECK(support::max_error(found.dV, MatrixXd(static_cast<double>(m) / 4 * ones(n, dv))) < 1e-15);
  }
}

TEST_CASE("the backward pass reports its progress, and can be cancelled") {
  support::Random random(1);
  support::Problem problem(random, 300, 900, 4, 4);
  std::vector<double> shares;
  problem.options.threads = 1;
  problem.options.progress = [&](double share) {
    shares.push_back(share);
    return true;
  };
  support::gradients_of(problem, support::upstream_of(problem), Method::tiled);
  CHECK(std::is_sorted(shares.begin(), shares.end()));
  CHECK(std::count(shares.begin(), shares.end(), 1) == 1);
  problem.options.progress = [](double share) { return share < 0.5 || share == 1; };
  check_throws<fastrope::Cancelled>(
      [&] { support::gradients_of(problem, support::upstream_of(problem), Method::tiled); },
      {"cancelled"});
}

TEST_CASE("the backward pass refuses bad input and writes nothing") {
  const auto refused = [](const std::function<void(Step&)>& spoil,
                          std::initializer_list<const char*> phrases) {
    Step step(ElementType::float16, 1, 2, 5, 7, 32);
    step.attend();
    spoil(step);
    check_throws([&] { step.backward(); }, phrases);
    for (const AnyTensor* gradient : {&step.dq, &step.dk, &step.dv})
      CHECK(std::all_of(gradient->bytes.begin(), gradient->bytes.end(),
                        [](int x) { return x == 0xFF; }));
  };
  const auto half = [](const Shape& shape) { return AnyTensor(ElementType::float16, shape); };
  constexpr double nan = support::not_a_number;
  refused([&](Step& s) { Step::set(s.k, 1, 2, nan); }, {"K(2, 0) of head 1", "must be finite"});
  refused([&](Step& s) { s.options.tolerance = -1; }, {"options.tolerance is -1"});
  refused([&](Step& s) { Step::set(s.upstream, 3, 4, nan); }, {"dO(4, 0) of head 3", "finite"});
  refused([&](Step& s) { Step::set(s.output, 2, 1, support::infinity); },
          {"output(1, 0) of head 2"});
  refused([&](Step& s) { s.forward.log_sum_exp[19] = nan; }, {"forward.log_sum_exp[19]"});
  refused([&](Step& s) { s.forward.log_sum_exp.resize(0); }, {"20 rows", "options.log_sum_exp"});
  refused([&](Step& s) { s.forward.reports.pop_back(); }, {"forward.reports has 3"});
  refused([&](Step& s) { s.forward.reports[1].error_bound = nan; }, {"forward.reports", ">= 0"});
  refused([&](Step& s) { s.upstream = half({1, 4, 5, 2}); }, {"dO has shape", "(1, 4, 5, 3)"});
  refused([&](Step& s) { s.dk = half({1, 4, 7, 32}); }, {"dK has shape", "(1, 2, 7, 32)"});
  refused([&](Step& s) { s.request.d_log_sum_exp = {1, 2}; }, {"d_log_sum_exp has 2", "20 rows"});
  refused([&](Step& s) { s.request.d_log_sum_exp.assign(20, nan); },
          {"d_log_sum_exp[0]", "finite"});
  refused([&](Step& s) { s.request.table = true; }, {"request.table", "RelativeWeights"});
  refused([&](Step& s) { s.request.sink_logits = true; }, {"request.sink_logits", "empty"});
  refused([&](Step& s) { s.options.page_table = {0}; }, {"options.page_table", "backward"});
  refused([&](Step& s) { s.k = {ElementType::q8_0, {1, 2, 7, 32}}; }, {"K holds q8_0"});
  refused(
      [&](Step& s) {
        for (Index i = 0; i < 10; ++i) Step::set(s.upstream, 2 + i / 5, i % 5, 60000);
      },
      {"would be", "largest value is 65504"});

  Step step(ElementType::float32, 1, 1, 5, 7, 4);
  step.attend();
  check_throws(
      [&] {
        step.backward({step.dq.view(),
                       step.dk.view(),
                       {step.dk.view().data(), ElementType::float32, step.dv.view().shape(),
                        fastrope::Layout::heads_first}});
      },
      {"dK and dV", "share no entry"});
  step.options.method = Method::low_rank;
  check_throws<fastrope::MethodUnavailable>([&] { step.backward(); }, {"options.tolerance is 0"});
}

TEST_CASE("a table's gradient that overflows leaves the other gradients unwritten") {
  using Eigen::MatrixXd;
  using fastrope::view_of;
  const MatrixXd q = MatrixXd::Constant(1, 1, 1e140);
  const MatrixXd k = Eigen::Vector2d(1e140, -1e140);
  const MatrixXd v = Eigen::Vector2d(1, -1);
  const MatrixXd upstream = MatrixXd::Constant(1, 1, 1e100);
  const fastrope::RelativeWeights<double> weights(1, {{0, 0}}, 0, MatrixXd::Constant(2, 1, 1e-280));
  fastrope::Options options;
  options.log_sum_exp = true;
  MatrixXd output(1, 1);
  const fastrope::BatchResult forward =
      batched_rope_attention(view_of(q), view_of(k), view_of(v), view_of(output), weights, options);
  MatrixXd dq = MatrixXd::Constant(1, 1, 7);
  MatrixXd dk = MatrixXd::Constant(2, 1, 7);
  MatrixXd dv = dk;
  fastrope::GradientRequest request;
  request.table = true;
  check_throws(
      [&] {
        batched_rope_attention_backward(
            view_of(q), view_of(k), view_of(v), view_of(output), forward, view_of(upstream),
            {view_of(dq), view_of(dk), view_of(dv)}, weights, options, request);
      },
      {"the gradient of the table"});
  CHECK(dq.sum() + dk.sum() + dv.sum() == 35);
  request.allow_overflow = true;
  const auto allowed = fastrope::rope_attention_backward(q, k, v, upstream, weights, {}, request);
  CHECK(allowed.d_table(0, 0) == support::infinity);
}

TEST_CASE("an overflow that is allowed is written as an infinity") {
  const std::pair<ElementType, double> cases[] = {
      {ElementType::float32, 3e38}, {ElementType::float16, 6e4}, {ElementType::bfloat16, 3e38}};
  for (const auto& [type, large] : cases) {
    for (const fastrope::InstructionSet set : support::instruction_sets()) {
      Step step(type, 1, 2, 2, 1);
      step.options.causal = false;
      step.options.instruction_set = set;
      step.request.allow_overflow = true;
      step.attend();
      for (Index at = 0; at < 8; ++at)
        Step::set(step.upstream, at / 2, at % 2, at < 4 ? -large : 1);
      step.backward();
      CHECK(step.dv.get(0, 0, 0, 2) == -support::infinity);
      CHECK(std::abs(step.dv.get(0, 1, 0, 2) - 4) < 1e-5);
    }
  }
}

TEST_CASE("each packed sequence takes its own gradients by the log-sum-exp") {
  Step step(ElementType::float64, 1, 1, 12, 9);
  step.options.query_starts = {0, 7, 9, 12};  // The first two queries of each sequence see no key.
  step.options.key_starts = {0, 5, 5, 9};
  step.options.query_lengths = {7, 2, 2};
  step.options.sink_logits = {0.5, -1};
  step.request.sink_logits = true;
  for (int row = 0; row < 24; ++row) step.request.d_log_sum_exp.push_back(0.25 * row - 2);
  for (Index at = 0; at < 24; ++at) Step::set(step.upstream, at / 12, at % 12, 0);
  const auto slope = [&](const std::function<void(double)>& move) {
    double sum = 0;
    for (const double side : {1.0, -1.0}) {
      move(side * 1e-5);
      step.attend();
      move(-side * 1e-5);
      for (std::size_t row = 0; row < 24; ++row)
        sum += side * step.request.d_log_sum_exp[row] * step.forward.log_sum_exp[Index(row)];
    }
    return sum / 2e-5;
  };
  const double of_sink = slope([&](double by) { step.options.sink_logits[1] += by; });
  const double of_query = slope([&](double by) {
    MatrixXd row = rows_of(step.q, 0, 1, 10, 1);
    row(0) += by;
    step.q.put(0, 1, 10, row, 0);
  });
  CHECK(std::abs(of_query) > 0.01);
  step.attend();
  for (const Method method : {Method::tiled, Method::naive}) {
    step.options.method = method;
    CHECK(std::abs(step.backward().d_sink_logits.at(1) - of_sink) < 1e-8);
    CHECK(std::abs(step.dq.get(0, 1, 10, 0) - of_query) < 1e-8);
  }
}

TEST_CASE("naive asks whether to go on within one long row, in both passes") {
  Step step(ElementType::float32, 1, 1, 1, 1100, 1024);
  step.options.method = Method::naive;
  step.options.threads = 1;
  step.options.keys_rotated = true;
  std::vector<double> shares;
  step.options.progress = [&](double share) {
    shares.push_back(share);
    return true;
  };
  const auto reports_in_second_row = [&] {
    return std::count_if(shares.begin(), shares.end(), [](double x) { return x > 0.4 && x < 0.6; });
  };
  step.attend();
  CHECK(reports_in_second_row() >= 3);
  shares.clear();
  step.backward();
  CHECK(reports_in_second_row() >= 5);
}

}  // namespace batched_backward
