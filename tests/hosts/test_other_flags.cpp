// A host's file that is built unlike the precompiled engine: with Eigen's matrices in rows, for
// this very processor and so with another allocator, and after Qt's macros.
#define slots
#define signals public
#define emit
// NOLINTNEXTLINE(bugprone-macro-parentheses): the first argument is a declaration
#define foreach(item, items) for (item : items)
#define forever for (;;)

#include "fastrope/fastrope.hpp"
#include "support/catch.hpp"
#include "support/gradients.hpp"

namespace test_other_flags {

using fastrope::Index;
using fastrope::Method;

TEST_CASE("results cross from the engine to a file with another allocator", "[hosts]") {
  support::Random random(1);
  support::Problem p(random, 30, 40, 4, 3, 2);
  p.options.log_sum_exp = true;
  const support::Expected expected = p.expected();
  CHECK(expected.averaging_error > 0.1);
  fastrope::Options first = p.options;
  fastrope::Options second = p.options;
  first.query_offset = 10;
  second.query_offset = -15;
  const auto merged =
      merge_attention(rope_attention(p.q, p.k.topRows(25), p.v.topRows(25), p.rope, first),
                      rope_attention(p.q, p.k.bottomRows(15), p.v.bottomRows(15), p.rope, second));
  CHECK(expected.error_of(merged.output) < 1e-12);
  CHECK(expected.log_error_of(merged.log_sum_exp) < 1e-12);

  Eigen::MatrixXd out(30, 3);
  using fastrope::view_of;
  fastrope::BatchResult batch = batched_rope_attention(view_of(p.q), view_of(p.k), view_of(p.v),
                                                       view_of(out), p.rope, p.options);
  merge_batched_attention(view_of(out), batch, view_of(merged.output),
                          fastrope::BatchResult(batch));
  CHECK(expected.log_error_of(batch.log_sum_exp.array() - std::log(2.0)) < 1e-12);
  CHECK(support::max_error(fastrope::rotate(p.k, p.rope), support::turned(p.k, p.rope)) < 1e-12);
}

TEST_CASE("tables by lag do not depend on the order of Eigen's entries", "[hosts]") {
  support::Random random(2);
  const Eigen::MatrixXd table = random.uniform(8, 2);
  const fastrope::LagBias bias(-3, table);
  const fastrope::LagBias t5 = fastrope::LagBias::t5(table, false, 16);
  for (Index head = 0; head < 2; ++head) {
    for (Index row = 0; row < 8; ++row) CHECK(bias(head, row - 3) == table(row, head));
    for (Index lag = 0; lag < 4; ++lag) CHECK(t5(head, lag) == table(lag, head));
  }

  support::Problem p(random, 9, 9, 3, 2, 2);
  p.use_general(random, support::chain(), 12);
  const Eigen::MatrixXd upstream = support::upstream_of(p);
  const Eigen::MatrixXd d_table = support::gradients_of(p, upstream, Method::tiled).d_table;
  const Eigen::MatrixXd weights = p.general->table();
  const auto loss_with = [&](Index row, Index entry, double change) {
    Eigen::MatrixXd changed = weights;
    changed(row, entry) += change;
    p.general.emplace(3, support::chain(), -12, changed);
    return p.expected().output.cwiseProduct(upstream).sum();
  };
  CHECK(support::largest_of(d_table) > 0.1);
  for (Index row = 0; row < weights.rows(); row += 2) {
    const Index entry = row % 5;
    CHECK(std::abs(d_table(row, entry) -
                   (loss_with(row, entry, 1e-5) - loss_with(row, entry, -1e-5)) / 2e-5) < 1e-7);
  }
}

}  // namespace test_other_flags
