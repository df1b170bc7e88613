// Short heads, which have kernels of their own, and many of which go to the threads in bundles.
#include <array>
#include <utility>

#include "fastrope/fastrope.hpp"
#include "support/catch.hpp"
#include "support/gradients.hpp"

namespace test_short {

using fastrope::Index;
using fastrope::Method;
using Tokens = Eigen::Matrix<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

/// Heads of one shape, one after another, with values that follow the keys.
struct Batch {
  Batch(support::Random& random, Index entries, Index query_heads, Index key_heads, Index m,
        Index n, Index d, Index dv)
      : queries{entries, query_heads, m, d},
        keys{entries, key_heads, n, d},
        values{entries, key_heads, n, dv},
        outputs{entries, query_heads, m, dv},
        q(random.uniform<float>(entries * query_heads * m, d, 2)),
        k(random.uniform<float>(entries * key_heads * n, d, 2)),
        v(k.rows(), dv),
        upstream(random.uniform<float>(q.rows(), dv)) {
    for (Index c = 0; c < dv; ++c) v.col(c) = k.col(c % d).array().sign();
  }

  struct Found {
    Tokens output, dQ, dK, dV;
    fastrope::BatchResult forward;
  };

  static fastrope::TensorView view(Tokens& tokens, const fastrope::Shape& shape) {
    return {tokens.data(), shape, fastrope::Layout::heads_first};
  }

  Found blank() const {
    const auto like = [](const Tokens& other) -> Tokens {
      return Tokens::Constant(other.rows(), other.cols(), 7);
    };
    return {like(upstream), like(q), like(k), like(v), {}};
  }

  void forward(Found& found, const fastrope::Rotary& rope, const fastrope::Options& options) {
    found.forward = batched_rope_attention(view(q, queries), view(k, keys), view(v, values),
                                           view(found.output, outputs), rope, options);
  }

  void backward(Found& found, const fastrope::Rotary& rope, const fastrope::Options& options) {
    batched_rope_attention_backward(
        view(q, queries), view(k, keys), view(v, values), view(found.output, outputs),
        found.forward, view(upstream, outputs),
        {view(found.dQ, queries), view(found.dK, keys), view(found.dV, values)}, rope, options);
  }

  Found run(const fastrope::Rotary& rope, fastrope::Options options, Method method) {
    options.method = method;
    options.log_sum_exp = true;
    Found found = blank();
    forward(found, rope, options);
    backward(found, rope, options);
    return found;
  }

  fastrope::Shape queries, keys, values, outputs;
  Tokens q, k, v, upstream;
};

TEST_CASE("short heads agree with the definition, forward and backward", "[kernels]") {
  support::Random random(11);
  double farthest_average = 0;
  for (int draw = 0; draw < 96; ++draw) {
    // The second half are steps of decoding, whose backward pass also takes more than a block.
    const bool is_step = draw >= 48;
    const Index m = random.integer(1, is_step ? 1 + draw % 7 / 5 : draw % 4 == 0 ? 110 : 20);
    const Index n = random.integer(1, is_step && draw % 5 == 1 ? 700 : draw % 8 == 1 ? 256 : 40);
    const Index d = draw % 2 == 0 ? 16 * random.integer(1, 3) : random.integer(1, 20);
    const Index dv = draw % 3 == 0 ? random.integer(1, 20) : 8 * random.integer(1, 10);
    const Index sharing = random.integer(1, 3);
    Batch batch(random, 2, sharing, 1, m, n, d, dv);
    const fastrope::Rotary rope(draw % 5 < 2 ? d / 2 * 2 : 0, fastrope::Pairing::half_split);
    fastrope::Options options;
    options.causal = random.unit() < 0.4;
    if (random.unit() < 0.2) options.left_window = random.integer(0, 9);
    if (random.unit() < 0.2)
      options.lag_bias = fastrope::LagBias::alibi(draw % 2 == 0 ? 1 : sharing);
    if (random.unit() < 0.15) options.soft_cap = 3;
    if (random.unit() < 0.2) options.sink_logits.assign(static_cast<std::size_t>(sharing), 0.5);
    if (random.unit() < 0.2) options.key_lengths = {n, n / 2};
    // A mask for each batch entry, or for each head too.
    const fastrope::Shape of_mask{2, draw % 4 < 2 ? 1 : sharing, m, n};
    Tokens terms = random.uniform<float>(2 * of_mask.heads * m, n, 2);
    terms = (terms.array() < -1).select(-std::numeric_limits<float>::infinity(), terms);
    if (random.unit() < 0.4) options.additive_mask = Batch::view(terms, of_mask);

    const Batch::Found truth = batch.run(rope, options, Method::naive);
    for (const fastrope::InstructionSet set : support::instruction_sets()) {
      CAPTURE(draw, m, n, d, dv, to_string(set));
      options.instruction_set = set;
      const Batch::Found found = batch.run(rope, options, Method::automatic);
      double bound = 0;
      for (const fastrope::Report& report : found.forward.reports)
        bound = std::max(bound, report.rounding_bound);
      CHECK(support::max_error(found.output, truth.output) <= std::min(bound, 2e-5));
      CHECK(support::max_error(found.forward.log_sum_exp, truth.forward.log_sum_exp) <=
            std::min(bound, 2e-5));
      CHECK(support::max_error(found.dQ, truth.dQ) < 2e-4);
      CHECK(support::max_error(found.dK, truth.dK) < 4e-4);
      CHECK(support::max_error(found.dV, truth.dV) < 2e-4);
    }
    options.scale = 0;
    farthest_average =
        std::max(farthest_average,
                 support::max_error(batch.run(rope, options, Method::tiled).output, truth.output));
  }
  CHECK(farthest_average > 0.5);
}

TEST_CASE("a short head measures each key and value that it sees, and no padding", "[kernels]") {
  constexpr Index n = 23;
  constexpr Index d = 80;
  constexpr float nan = std::numeric_limits<float>::quiet_NaN();
  const fastrope::detail::Span seen{2, 21};
  const fastrope::Rotary none = fastrope::Rotary::none();
  support::Random random(13);
  for (const Index heads : {1, 3, 7}) {
    Batch batch(random, 1, heads, 1, 1, n, d, d);
    std::array<bool, n> mask{};
    std::fill(mask.begin() + seen.begin, mask.begin() + seen.end, true);
    fastrope::Options options;
    options.mask =
        fastrope::ConstTensorView(mask.data(), {1, 1, 1, n}, fastrope::Layout::heads_first);
    const Batch::Found truth = batch.run(none, options, Method::naive);
    for (Tokens* tokens : {&batch.k, &batch.v}) {
      tokens->topRows(seen.begin).setConstant(nan);
      tokens->bottomRows(n - seen.end).setConstant(nan);
    }
    for (const fastrope::InstructionSet set : support::instruction_sets()) {
      CAPTURE(heads, to_string(set));
      options.instruction_set = set;
      Batch::Found found = batch.run(none, options, Method::automatic);
      CHECK(support::max_error(found.output, truth.output) < 1e-5);
      CHECK(support::max_error(found.dK, truth.dK) < 1e-4);
      CHECK(support::max_error(found.dV, truth.dV) < 1e-4);
      for (Index j = seen.begin; j < seen.end; ++j) {
        const Index c = 17 * j % d;
        const float key = std::exchange(batch.k(j, c), 1000);
        batch.forward(found, none, options);
        const double bound =
            batch.q.rowwise().norm().maxCoeff() * batch.k.row(j).norm() / std::sqrt(double{d});
        double reported = 0;
        for (const fastrope::Report& report : found.forward.reports)
          reported = std::max(reported, report.logit_bound);
        CHECK(std::abs(reported / bound - 1) < 1e-3);
        batch.k(j, c) = key;
        for (float* entry : {&batch.k(j, c), &batch.v(j, c)}) {
          const float before = std::exchange(*entry, nan);
          support::check_throws([&] { batch.forward(found, none, options); }, {"must be finite"});
          *entry = before;
        }
      }
    }
  }
}

TEST_CASE("a bad number in the last of many short heads leaves every output untouched", "[short]") {
  support::Random random(12);
  Batch batch(random, 300, 4, 2, 6, 6, 16, 16);
  const fastrope::Rotary none = fastrope::Rotary::none();
  fastrope::Options options;
  options.threads = 2;
  const Batch::Found truth = batch.run(none, options, Method::naive);
  Batch::Found found = batch.run(none, options, Method::automatic);
  CHECK(support::max_error(found.output, truth.output) < 1e-5);
  CHECK(support::max_error(found.dK, truth.dK) < 1e-4);

  const Batch::Found before = found;
  batch.v *= 2;
  batch.v(batch.v.rows() - 1, 3) = std::numeric_limits<float>::quiet_NaN();
  support::check_throws([&] { batch.forward(found, none, options); },
                        {"V(5, 3) of head 1 in batch entry 299"});
  support::check_throws([&] { batch.backward(found, none, options); },
                        {"V(5, 3) of head 1 in batch entry 299"});
  CHECK((found.output == before.output && found.dQ == before.dQ && found.dK == before.dK &&
         found.dV == before.dV));
}

}  // namespace test_short
