// Distributed attention against the definition and one process. Every rank runs every test.
#include "fastrope/attention/mpi.hpp"
#include "support/guarantee.hpp"

namespace {

using fastrope::Index;
using fastrope::Method;
using support::Problem;

struct World {
  int rank = 0;
  int size = 1;

  World() {
    static const struct Session {
      Session() {
        int provided = 0;
        MPI_Init_thread(nullptr, nullptr, MPI_THREAD_FUNNELED, &provided);
      }
      ~Session() { MPI_Finalize(); }
    } session;
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
  }

  /// Uneven slices; that of rank `empty` has no token.
  Index start(Index n, int of, int empty) const {
    const auto weight = [&](int end) {
      Index sum = 0;
      for (int other = 0; other < end; ++other)
        sum += other == empty && size > 1 ? 0 : 2 * other + 1;
      return sum;
    };
    return n * weight(of) / weight(size);
  }

  template <class Scalar = double>
  fastrope::DistributedResult<Scalar> run(const Problem& problem, int empty = -1) const {
    const Index first = start(problem.k.rows(), rank, empty);
    const Index count = start(problem.k.rows(), rank + 1, empty) - first;
    const auto mine = [&](const Eigen::MatrixXd& all) -> support::Matrix<Scalar> {
      return all.middleRows(first, count).cast<Scalar>();
    };
    return fastrope::distributed_rope_attention(MPI_COMM_WORLD, mine(problem.q), mine(problem.k),
                                                mine(problem.v), problem.rope, problem.options);
  }
};

TEST_CASE_METHOD(World, "uneven and empty slices give the result of one process") {
  support::Random random(1);
  for (int kind = 0; kind < 8; ++kind) {
    const bool bounded = kind < 2;
    Problem problem(random, 1501, 1501, bounded ? 2 : 8, 3, bounded ? 0.8 : 4);
    fastrope::Options& options = problem.options;
    options = {kind % 2 == 1, 1e-4};
    if (kind % 4 == 1) std::swap(options.tolerance, options.relative_tolerance);  // V is ±1.
    options.log_sum_exp = kind >= 4;
    if (kind >= 4) options.left_window = 400;
    if (kind >= 6) options.soft_cap = 5;
    const auto alone = problem.run<double>(Method::tiled);
    const support::Expected expected = problem.expected(support::some_rows(1501, 10));
    CHECK((expected.error_of(alone.output) < 1e-12 && expected.averaging_error > 0.1));
    for (int empty = -1; empty < size; ++empty) {
      CAPTURE(kind, empty, rank);
      const Index first = start(1501, rank, empty);
      const Index count = start(1501, rank + 1, empty) - first;
      const auto check = [&](const auto& result, double rounding) {
        CHECK(result.report.method == (bounded ? Method::low_rank : Method::tiled));
        CHECK(result.report.error_bound <= (bounded ? 1e-4 : 0));
        CHECK(support::max_error(result.output, alone.output.middleRows(first, count)) <=
              (bounded ? result.report.error_bound : rounding));
        if (options.log_sum_exp)
          CHECK(support::max_error(result.log_sum_exp, alone.log_sum_exp.segment(first, count)) <=
                rounding);
      };
      check(run<double>(problem, empty), 1e-12);
      check(run<float>(problem, empty), 2e-5);
    }
  }
  CHECK(run(Problem(random, 0, 0, 4, 4)).output.rows() == 0);
}

TEST_CASE_METHOD(World, "the traffic of bounded input does not grow with the length") {
  support::Random random(2);
  for (const bool causal : {false, true}) {
    std::size_t sent[2][2];
    for (const int longer : {0, 1}) {
      const Index n = Index{size} * size * 256 * (longer == 1 ? 4 : 1);
      Problem problem(random, n, n, 2, 2);
      problem.options = {causal, 1e-3, Method::low_rank};
      sent[0][longer] = run(problem).bytes_sent;
      problem.options.method = Method::tiled;
      sent[1][longer] = run(problem).bytes_sent;
    }
    CHECK(sent[0][1] == sent[0][0]);
    if (rank + 1 < size) CHECK(sent[1][1] > 3 * sent[1][0]);
  }
}

TEST_CASE_METHOD(World, "bad input on one rank is an error on all") {
  support::Random random(3);
  const Problem plain(random, 600, 600, 4, 2);
  for (int culprit = 0; culprit < size; ++culprit) {
    const std::string where = "on rank " + std::to_string(culprit);
    const auto refused = [&](void (*change)(Problem&), std::initializer_list<const char*> phrases) {
      Problem problem = plain;
      if (rank == culprit) change(problem);
      support::check_throws([&] { run(problem); }, phrases);
    };
    refused([](Problem& p) { p.k.col(1).setConstant(support::not_a_number); },
            {"K(0, 1)", where.c_str()});
    refused([](Problem& p) { p.options.tolerance = -1; }, {"options.tolerance", where.c_str()});
    refused([](Problem& p) { p.options.keys_rotated = true; },
            {"options.keys_rotated", where.c_str()});
    if (size == 1) continue;
    refused([](Problem& p) { p.options.causal = true; }, {"options.causal", "same on all"});
    refused([](Problem& p) { p.options.relative_tolerance = 1; }, {"relative_tolerance", "same"});
    refused([](Problem& p) { p.v = p.k; }, {"columns of V"});
    refused([](Problem& p) { p.rope = fastrope::Rotary(4, p.rope.pairing(), 50); },
            {"frequencies"});
  }
  Problem peaked(random, 600, 600, 4, 2, 20);
  peaked.options = {true, 1e-3, Method::low_rank};
  support::check_throws<fastrope::LimitExceeded>([&] { run(peaked); }, {"logits"});
  CHECK(run(plain).report.method == Method::tiled);
}

TEST_CASE_METHOD(World, "half on one rank does not pass for bfloat16 on another") {
  if (size == 1) return;
  support::Random random(4);
  const Problem problem(random, 60, 60, 4, 2);
  support::check_throws(
      [&] {
        if (rank == 0) run<Eigen::half>(problem);
        if (rank != 0) run<Eigen::bfloat16>(problem);
      },
      {"element type", "half on one rank and bfloat16"});
}

TEST_CASE_METHOD(World, "the ring rounds to a narrow type only once") {
  support::Random random(5);
  Problem problem(random, 90, 90, 4, 3, 4);
  for (Eigen::MatrixXd* tokens : {&problem.q, &problem.k, &problem.v})
    *tokens = tokens->cast<Eigen::bfloat16>().cast<double>();
  CHECK(problem.expected(support::some_rows(90, 10)).averaging_error > 0.1);
  const auto result = run<Eigen::bfloat16>(problem);
  const Eigen::MatrixXd exact = problem.run<double>(Method::naive)
                                    .output.middleRows(start(90, rank, -1), result.output.rows());
  const Eigen::MatrixXd errors = (result.output.cast<double>() - exact).cwiseAbs();
  CHECK((errors.array() <= 0x1p-8 * exact.array().abs() + 1e-5).all());
  CHECK(errors.maxCoeff() <= result.report.rounding_bound);
}

TEST_CASE_METHOD(World, "causal ranks are right whether or not they can keep their chunks' sums") {
  support::Random random(6);
  const Index n = 27001;
  Problem problem(random, n, n, 2, 2, 0.8);
  problem.v.array() += 50;
  problem.options = {true, 1e-6, Method::low_rank};
  const auto alone = problem.run<double>(Method::low_rank);
  const support::Expected expected = problem.expected(support::some_rows(n, 6));
  CHECK((expected.error_of(alone.output) <= 1e-6 && expected.averaging_error > 0.01));
  problem.options.threads = 1;
  int runs = 0;
  // Down to the least that a stream runs in, where nothing is left for the chunks.
  for (std::size_t limit = 1 << 20;; limit -= limit / 32, ++runs) {
    problem.options.memory_limit = limit;
    fastrope::DistributedResult<double> result;
    try {
      result = run(problem);
    } catch (const fastrope::LimitExceeded&) {
      break;
    }
    const Eigen::MatrixXd mine = alone.output.middleRows(start(n, rank, -1), result.output.rows());
    CHECK(support::max_error(result.output, mine) <=
          result.report.error_bound + alone.report.error_bound);
  }
  CHECK(runs > 1);
}

}  // namespace
