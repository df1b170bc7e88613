// The streaming state: outputs within their bound, refusals that change nothing, and merging.
#include "support/guarantee.hpp"
#include "support/stream.hpp"

namespace test_streaming {

using fastrope::Index;
using fastrope::StreamingAttention;
using support::check_throws;
using support::Problem;
using support::saved;

fastrope::StreamOptions bounds(double tolerance, Index first_position = 0) {
  fastrope::StreamOptions options{2, 2, tolerance};
  options.first_position = first_position;
  return options;
}

fastrope::Result<double> feed(StreamingAttention& state, const Problem& problem, Index first,
                              Index count) {
  return state.feed(problem.q.middleRows(first, count), problem.k.middleRows(first, count),
                    problem.v.middleRows(first, count));
}

TEST_CASE("a stream keeps the tolerance, fed singly or in chunks", "[streaming]") {
  support::Random random(1);
  constexpr Index n = 9000;
  Problem problem(random, n, n, 4, 3);
  problem.v.col(2).array() += 500;
  problem.options.causal = true;
  const support::Expected expected = problem.expected(support::some_rows(n, 300));
  CHECK(expected.averaging_error > 0.2);
  for (const auto& [tolerance, longest] :
       {std::pair{1e-1, 3}, {1e-3, 700}, {1e-8, 300}, {1e-4, 1000000}}) {
    StreamingAttention state(4, 3, problem.rope, bounds(tolerance));
    fastrope::Result<double> all{Eigen::MatrixXd(n, 3), {}, {}};
    for (Index first = 0; first < n;) {
      const Index count = std::min(n - first, random.integer(0, longest));
      const auto part = feed(state, problem, first, count);
      all.output.middleRows(first, count) = part.output;
      if (part.report.error_bound > all.report.error_bound) all.report = part.report;
      first += count;
    }
    support::check_guarantee(all, expected, tolerance);
    CHECK((state.position() == n && state.tokens() == n && all.report.terms == state.terms()));
    CHECK(saved(state).size() <
          static_cast<std::size_t>(8 * (4 * state.terms() + Index{256} * 7 + 100)));
  }
}

TEST_CASE("a stream's bound holds with every token on the edge of its declaration", "[streaming]") {
  support::Random random(2);
  Problem problem(random, 1200, 1200, 1, 1);
  for (Index j = 0; j < 1200; ++j) {
    problem.q(j) = j % 2 == 0 ? 2 : -2;
    problem.k(j) = j < 600 ? -2 + random.unit() : 2 * std::cos(3 * random.unit());
    problem.v(j) = std::sin(5 * problem.k(j)) > 0 ? 1 : -1;
  }
  problem.options.causal = true;
  const support::Expected expected = problem.expected();
  CHECK(expected.averaging_error > 0.2);
  for (const double tolerance : {1e-1, 1e-3, 1e-5, 1e-7}) {
    StreamingAttention state(1, 1, problem.rope, bounds(tolerance));
    support::check_guarantee(feed(state, problem, 0, 1200), expected, tolerance);
  }
}

TEST_CASE("a refused token leaves the state as it was", "[streaming]") {
  support::Random random(3);
  const Problem plain(random, 1000, 1000, 4, 2);
  StreamingAttention state(4, 2, plain.rope, bounds(1e-3));
  feed(state, plain, 0, 300);
  const std::string before = saved(state);
  for (const Index count : {1, 700}) {
    for (int kind = 0; kind < 5; ++kind) {
      Problem problem = plain;
      const Index last = 300 + count - 1;
      if (kind == 0) problem.q(last, 1) = 2.1;
      if (kind == 1) problem.k(last, 1) = -2.1;
      if (kind == 2) problem.v(last, 1) = 1.1;
      if (kind == 3) problem.k(last, 1) = support::not_a_number;
      if (kind == 4) problem.v(last, 1) = support::infinity;
      const char* const causes[] = {"query_norm", "key_norm", "value_span", "of K", "finite"};
      check_throws([&] { feed(state, problem, 300, count); }, {causes[kind]});
      CHECK(saved(state) == before);
    }
  }
  check_throws([&] { state.feed(plain.q.leftCols(3), plain.k, plain.v); }, {"Q has 3 columns"});
  check_throws([&] { state.absorb(plain.k, plain.v.topRows(9)); }, {"V has 9 rows"});

  StreamingAttention fine(4, 2, plain.rope, bounds(1e-8));
  const Eigen::MatrixXf q = plain.q.cast<float>();
  check_throws<fastrope::MethodUnavailable>([&] { fine.feed(q, plain.k, plain.v); },
                                            {"float", "1e-08"});
  CHECK(fine.tokens() == 0);
}

TEST_CASE("a stream that cannot work is refused when it is declared", "[streaming]") {
  const fastrope::Rotary rope(4, fastrope::Pairing::interleaved);
  const auto declare = [&](Index d, const fastrope::StreamOptions& options) {
    return [=] { return StreamingAttention(d, 4, rope, options); };
  };
  check_throws(declare(4, {}), {"options.query_norm is 0"});
  check_throws(declare(4, {1, 1, -1}), {"options.tolerance is -1"});
  check_throws(declare(2, {1, 1, 1e-3}), {"d is 2"});
  check_throws<fastrope::LimitExceeded>(declare(4, {10, 10, 1e-3}), {"50"});
  check_throws<fastrope::LimitExceeded>(declare(64, {6, 6, 1e-3}), {"degree", "terms"});
  check_throws<fastrope::MethodUnavailable>(declare(4, {2, 2, 1e-13}), {"1e-13", "rounding"});
}

TEST_CASE("states over different positions merge in any order", "[streaming]") {
  support::Random random(4);
  Problem problem(random, 1500, 1500, 4, 3);
  problem.options.causal = true;
  const auto over = [&](Index first, Index count) {
    StreamingAttention state(4, 3, problem.rope, bounds(1e-6, first));
    state.absorb(problem.k.middleRows(first, count), problem.v.middleRows(first, count));
    return state;
  };
  StreamingAttention merged = over(200, 0);
  for (const auto& [first, count] : {std::pair{900, 500}, {0, 200}, {200, 0}, {200, 700}})
    merged.merge(over(first, count));
  CHECK((merged.position() == 1400 && merged.tokens() == 1400));
  const StreamingAttention copy = merged;
  support::Expected expected = problem.expected({1400, 1450, 1499});
  expected.rows = {0, 50, 99};
  support::check_guarantee(feed(merged, problem, 1400, 100), expected, 1e-6);
  CHECK(expected.averaging_error > 0.1);
  CHECK(copy.tokens() == 1400);

  problem.options = {};
  support::check_guarantee(merged.attend(problem.q, 0),
                           problem.expected(support::some_rows(1500, 20)), 1e-6);
  const std::string before = saved(merged);
  check_throws([&] { merged.merge(over(1499, 1)); }, {"positions 1499 to 1499"});
  check_throws([&] { merged.merge(StreamingAttention(4, 3, problem.rope, bounds(1e-5))); },
               {"tolerance", "1e-05"});
  StreamingAttention higher(4, 3, problem.rope, bounds(1e-6, 5000));
  higher.absorb(problem.k, problem.v.array() + 1);
  check_throws([&] { merged.merge(higher); }, {"value_span"});
  CHECK(saved(merged) == before);
}

TEST_CASE("states of different instruction sets merge", "[streaming]") {
  support::Random random(5);
  const Problem problem(random, 40, 600, 4, 8);
  const support::Expected expected = problem.expected();
  CHECK(expected.averaging_error > 0.1);
  fastrope::StreamOptions later = bounds(1e-4, 300);
  later.instruction_set = fastrope::InstructionSet::portable;
  StreamingAttention first(4, 8, problem.rope, bounds(1e-4));
  StreamingAttention second(4, 8, problem.rope, later);
  first.absorb(problem.k.topRows(300), problem.v.topRows(300));
  second.absorb(problem.k.bottomRows(300), problem.v.bottomRows(300));
  first.merge(second);
  support::check_guarantee(first.attend(problem.q, 560), expected, 1e-4);
}

TEST_CASE("an empty stream answers any query with zeros", "[streaming]") {
  StreamingAttention state = support::stored_kind();
  const Eigen::MatrixXd padding = Eigen::MatrixXd::Constant(3, 4, support::not_a_number);
  CHECK(support::max_error(state.attend(padding, 0).output, Eigen::MatrixXd::Zero(3, 2)) == 0);
  state.absorb(Eigen::MatrixXd::Zero(1, 4), Eigen::MatrixXd::Zero(1, 2));
  check_throws([&] { state.attend(padding, 0); }, {"row 0 of Q"});
}

TEST_CASE("a stream refuses an output that its type cannot hold", "[streaming]") {
  // The tolerance is loose enough for half's rounding at this size.
  StreamingAttention state(2, 1, fastrope::Rotary(2, fastrope::Pairing::interleaved), {1, 1, 100});
  const std::string before = saved(state);
  const support::Matrix<Eigen::half> token = support::Matrix<Eigen::half>::Zero(1, 2);
  check_throws<fastrope::MethodUnavailable>(
      [&] { state.feed(token, token, Eigen::MatrixXd::Constant(1, 1, 70000)); },
      {"V reaches 70000", "half stops at 65504"});
  CHECK(saved(state) == before);
  const auto fits = state.feed(token, token, Eigen::MatrixXd::Constant(1, 1, 60000));
  CHECK(static_cast<float>(fits.output(0)) == 60000);
}

}  // namespace test_streaming
