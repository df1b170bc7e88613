// Toolkits, as a precompiled engine is held to them. tests/hosts/mixed_flags.sh compiles one.
#include "fastrope/fastrope.hpp"
#include "support/catch.hpp"
#include "support/gradients.hpp"
#include "support/guarantee.hpp"

namespace test_toolkits {

using fastrope::InstructionSet;
using fastrope::Method;
using fastrope::MethodUnavailable;
using fastrope::toolkit;
using support::check_throws;

constexpr auto exact = toolkit<InstructionSet::portable, Method::tiled>;

TEST_CASE("a call uses only what its toolkit has", "[toolkit]") {
  support::Random random(1);
  support::Problem p(random, 6000, 6000, 2, 2);
  p.options.tolerance = 1e-2;
  const support::Expected expected = p.expected(support::some_rows(6000, 5));
  CHECK(expected.averaging_error > 0.1);

  const auto fast = rope_attention(toolkit<Method::low_rank>, p.q, p.k, p.v, p.rope, p.options);
  CHECK(fast.report.method == Method::low_rank);
  CHECK(fast.report.instruction_set == fastrope::best_instruction_set());
  support::check_guarantee(fast, expected, 1e-2);

  const auto slow = rope_attention(exact, p.q, p.k, p.v, p.rope, p.options);
  CHECK(slow.report.method == Method::tiled);
  CHECK(slow.report.instruction_set == InstructionSet::portable);
  CHECK(slow.report.reason == "the toolkit has no expansion");
  CHECK(expected.error_of(slow.output) <= slow.report.rounding_bound);
  CHECK(plan_attention(exact, p.q, p.k, p.v, p.rope, p.options).method == Method::tiled);
}

TEST_CASE("every attention call refuses what its toolkit lacks", "[toolkit]") {
  support::Random random(2);
  const support::Problem p(random, 20, 20, 2, 2);
  Eigen::MatrixXd out = Eigen::MatrixXd::Zero(20, 2);
  const auto q = fastrope::view_of(p.q);
  const fastrope::Options forced{false, 1e-2, Method::fft};
  const auto refuses = [](const std::function<void()>& call) {
    check_throws<MethodUnavailable>(call, {"toolkit"});
  };
  refuses([&] { rope_attention(exact, p.q, p.k, p.v, p.rope, forced); });
  refuses([&] { plan_attention(exact, p.q, p.k, p.v, p.rope, forced); });
  refuses([&] { batched_rope_attention(exact, q, q, q, fastrope::view_of(out), p.rope, forced); });
  refuses([&] { plan_batched_attention(exact, q, q, q, p.rope, forced); });
  refuses([&] { rope_attention_backward(exact, p.q, p.k, p.v, p.v, p.rope, forced); });
  refuses([&] { linear_rope_attention(exact, p.q, p.k, p.v, p.rope); });
  refuses([&] { fastrope::StreamingAttention(exact, 2, 2, p.rope, {2, 2, 1e-2}); });
  CHECK(out.isZero(0));

  // The exact methods are in every toolkit.
  const fastrope::Options naive{false, 0, Method::naive};
  CHECK(rope_attention(toolkit<Method::fft>, p.q, p.k, p.v, p.rope, naive).report.method ==
        Method::naive);

  fastrope::Options other_set;
  other_set.instruction_set = InstructionSet::portable;
  check_throws(
      [&] { rope_attention(toolkit<InstructionSet::avx2>, p.q, p.k, p.v, p.rope, other_set); },
      {"options.instruction_set is portable", "toolkit"});
  if (is_supported(InstructionSet::avx512)) return;
  check_throws([&] { rope_attention(toolkit<InstructionSet::avx512>, p.q, p.k, p.v, p.rope); },
               {"this processor", "toolkit"});
}

TEST_CASE("every member of Options has a row in the table", "[toolkit]") {
  // This stops compiling when Options gains a member. Give that its row, and then count it here.
  [[maybe_unused]] const auto [a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, r, s, t, u, v, w,
                               x, y, z, aa, ab, ac] = fastrope::Options{};
  CHECK(std::size(fastrope::detail::option_table) == 29);
  for (const auto& row : fastrope::detail::option_table) CHECK(!row.is_set({}));
}

}  // namespace test_toolkits
