// Random mixes of batch layouts, caches, ropes, options and methods, against the definition.
//
// Whatever no query may read is NaN. FASTROPE_MIXES sets how many mixes are tried.
#include <cstdlib>
#include <map>
#include <numeric>

#include "support/catch.hpp"
#include "support/problem.hpp"
#include "support/tensor.hpp"

namespace serving_mixes {

using Eigen::MatrixXd;
using fastrope::ElementType, fastrope::Index, fastrope::Method, fastrope::Rotary;
using support::AnyTensor, support::Order;
using List = std::vector<Index>;

Index& entry(List& list, Index at) {
  return list.at(static_cast<std::size_t>(at));
}

/// One side of a call: its sequences, and where the tokens of each are.
struct Side {
  List lengths;
  List starts;  // if packed
  Index batch = 0;
  Index tokens = 0;

  Index batch_of(Index sequence) const { return starts.empty() ? sequence : 0; }
  Index first_of(Index sequence) { return starts.empty() ? 0 : entry(starts, sequence); }
  Index room_of(Index sequence) {
    return starts.empty() ? tokens : entry(starts, sequence + 1) - entry(starts, sequence);
  }
};

class Mix {
 public:
  explicit Mix(std::uint64_t seed) : random_(seed) {
    choose_method_and_sizes();
    choose_layout();
    choose_weights();
    choose_terms();
    fill();
  }

  /// Returns the error that plain averaging would have.
  double check(std::map<Method, int>& ran) {
    const ElementType type = coin(0.3) ? ElementType::float64 : ElementType::float32;
    AnyTensor out(type, {queries_.batch, heads_, queries_.tokens, dv_}, order());
    const fastrope::BatchResult result = fastrope::batched_rope_attention(
        q_.view(), k_.view(), v_.view(), out.view(),
        general_ ? fastrope::WeightsRef(*general_) : fastrope::WeightsRef(rope_), options_);
    REQUIRE(result.reports.size() == problems_.size());
    double averaging = 0;
    for (std::size_t at = 0; at < problems_.size(); ++at) {
      const Index s = static_cast<Index>(at) / heads_;
      const Index h = static_cast<Index>(at) % heads_;
      const Index b = queries_.batch_of(s);
      const support::Expected expected = problems_[at].expected();
      const double sink = options_.sink_logits.empty() ? -support::infinity : sink_of(h);
      double error = 0;
      const auto compare = [&error](double found, double wanted) {
        if (found != wanted && !(std::abs(found - wanted) <= error))
          error = std::isnan(found) ? support::infinity : std::abs(found - wanted);
      };
      for (Index i = 0, token = queries_.first_of(s); i < queries_.room_of(s); ++i, ++token) {
        const bool is_padding = i >= expected.output.rows();
        for (Index c = 0; c < dv_; ++c)
          compare(out.get(b, h, token, c), is_padding ? 0 : expected.output(i, c));
        if (options_.log_sum_exp)
          compare(result.log_sum_exp((b * heads_ + h) * queries_.tokens + token),
                  is_padding ? sink : expected.log_sum_exp(i));
      }
      const fastrope::Report& report = result.reports[at];
      INFO("sequence " << s << ", head " << h << ", " << to_string(report.method));
      REQUIRE(report.error_bound <= options_.tolerance);
      const double rounding = type == ElementType::float64 ? 1e-11 : 2e-5;
      REQUIRE(error <= (report.error_bound > 0 ? report.error_bound + 1e-11 : rounding));
      ++ran[report.method];
      averaging = std::max(averaging, expected.averaging_error);
    }
    return averaging;
  }

 private:
  bool coin(double chance = 0.5) { return random_.unit() < chance; }
  Index pick(const List& choices) {
    return choices[static_cast<std::size_t>(
        random_.integer(0, static_cast<Index>(choices.size()) - 1))];
  }
  Order order() { return static_cast<Order>(pick({0, 0, 1, 1, 2})); }
  double sink_of(Index head) const { return options_.sink_logits[static_cast<std::size_t>(head)]; }
  bool expands() const {
    return options_.method == Method::fft || options_.method == Method::low_rank;
  }

  ElementType cache_type(Index width) {
    if (width % 32 == 0 && coin(0.6)) return ElementType::q8_0;
    return static_cast<ElementType>(pick({0, 0, 1, 2, 2, 3}));
  }

  bool filters() const {
    return options_.method == Method::sparse || options_.method == Method::quantized;
  }

  void choose_method_and_sizes() {
    options_.method = static_cast<Method>(pick({0, 0, 0, 1, 2, 2, 3, 4, 5, 5, 6}));
    if (expands() || filters() || coin(0.3)) options_.tolerance = 0.01;
    const auto sets = support::instruction_sets();
    options_.instruction_set =
        sets[static_cast<std::size_t>(random_.integer(0, static_cast<Index>(sets.size()) - 1))];
    options_.threads = static_cast<int>(random_.integer(1, 3));
    // Many short sequences take a path of their own.
    many_ = !expands() && coin(0.03);
    sequences_ = many_ ? 150 : random_.integer(1, 4);
    key_heads_ = random_.integer(1, 2);
    heads_ = key_heads_ * (many_ ? 3 : random_.integer(1, 3));
    d_ = expands() ? pick({2, 3, 4}) : pick({6, 16, 32, 32, 64});
    dv_ = pick({3, 16, 32, 32, 96});
  }

  Side side(const List& lengths, bool packed, bool padded) {
    Side chosen;
    if (packed) chosen.starts = {0};
    chosen.batch = packed ? 1 : sequences_;
    for (Index s = 0; s < sequences_; ++s) {
      const Index length = s == 0 || packed || padded ? pick(lengths) : chosen.lengths[0];
      const Index room = length + (padded ? random_.integer(0, 2) : 0);
      chosen.lengths.push_back(length);
      chosen.tokens = packed ? chosen.tokens + room : std::max(chosen.tokens, room);
      if (packed) chosen.starts.push_back(chosen.tokens);
    }
    return chosen;
  }

  void choose_layout() {
    const bool padded_queries = coin(0.4);
    queries_ =
        side(many_ ? List{0, 1, 1, 1, 1, 1, 1, 1, 1, 2, 2, 33} : List{0, 1, 1, 1, 2, 7, 19, 30},
             coin(), padded_queries);
    options_.query_starts = queries_.starts;
    if (padded_queries) options_.query_lengths = queries_.lengths;
    page_ = coin() ? pick({1, 3, 16, 16, 100}) : 0;
    const bool padded_keys = page_ > 0 || coin();
    const Index longest = filters() ? 900 : 290;
    keys_ = side(many_ ? List{0, 2, 5, 17} : List{0, 1, 9, 32, 32, 48, 70, longest},
                 page_ == 0 && coin(), padded_keys);
    options_.key_starts = keys_.starts;
    if (padded_keys) options_.key_lengths = keys_.lengths;
    stored_ = {keys_.batch, key_heads_, keys_.tokens, d_};
    if (page_ > 0) choose_pages();
  }

  /// Pages in a random order, of which the first may be shared by every sequence.
  void choose_pages() {
    const Index width = keys_.tokens / page_ + 1;
    keys_.tokens = width * page_;
    List pages(static_cast<std::size_t>(sequences_ * width));
    std::iota(pages.begin(), pages.end(), 0);
    for (Index at = 1; at < sequences_ * width; ++at)
      std::swap(entry(pages, at), entry(pages, random_.integer(0, at)));
    const bool shares_page = coin(0.3);
    const Index shared = pages[0];
    for (Index at = 0; at < sequences_ * width; ++at) {
      if (at % width == 0 && shares_page) entry(pages, at) = shared;
      if (at % width * page_ >= entry(keys_.lengths, at / width))
        entry(pages, at) = pick({-1, 1 << 30});
    }
    options_.page_table = pages;
    stored_ = {sequences_ * width, key_heads_, page_, d_};
  }

  List positions(const Side& of) {
    List list(static_cast<std::size_t>(rope_.axes() * (coin() ? of.batch : 1) * of.tokens));
    const Index reach = pick({40, 300, 20000});
    for (Index& position : list) position = random_.integer(-reach / 8, reach);
    return list;
  }

  void choose_weights() {
    if (d_ <= 6 && options_.method != Method::low_rank && coin(0.3)) {
      general_.emplace(d_, fastrope::Support{{0, 0}, {1, 1}, {0, 1}}, -1000,
                       random_.uniform(2001, 3));
      return;
    }
    if (d_ <= 32 && !expands() && coin(0.25)) {
      const Rotary rope(d_ / 4 * 2, fastrope::Pairing::half_split);
      general_ = coin(0.5) ? fastrope::leaky_rerope_weights<double>(rope, d_, -1000, 1000, 9, 4)
                           : fastrope::xpos_weights<double>(rope, d_, -1000, 1000,
                                                            options_.causal ? 32 : 4096);
      return;
    }
    const Index pairs = random_.integer(1, d_ / 2);
    std::vector<double> frequencies;
    List pair_axes;
    const Index axes = pick({1, 1, 2, 3});
    for (Index p = 0; p < pairs; ++p) {
      frequencies.push_back(random_.unit());
      pair_axes.push_back(random_.integer(0, axes - 1));
    }
    rope_ = Rotary::from_frequencies(frequencies, static_cast<fastrope::Pairing>(pick({0, 1})),
                                     coin() ? 1 : 1.125)
                .starting_at(random_.integer(0, d_ - 2 * pairs))
                .with_axes(axes, pair_axes);
    options_.keys_rotated = coin();
    if (coin()) options_.query_positions = positions(queries_);
    if (coin() && !options_.keys_rotated) options_.key_positions = positions(keys_);
  }

  void choose_terms() {
    options_.causal = coin();
    options_.log_sum_exp = coin();
    if (coin(0.15)) options_.query_offset = random_.integer(-3, 40);
    if (!expands() && coin(0.25)) {
      for (Index h = 0; h < heads_; ++h) options_.sink_logits.push_back(random_.unit());
    }
    if (options_.method == Method::low_rank) return;
    if (coin(0.25)) options_.left_window = random_.integer(0, 60);
    if (coin(0.15)) options_.right_window = random_.integer(0, 5);
    if (expands()) return;
    if (coin(0.15)) options_.soft_cap = 3;
    if (coin(0.15)) options_.lag_bias = fastrope::LagBias::alibi(heads_);
    if (coin(0.3)) {
      mask_ = AnyTensor(ElementType::float32, {queries_.batch, 1, queries_.tokens, keys_.tokens});
      options_.additive_mask = mask_.view();
    }
    if (coin(0.4)) {
      bounds_ =
          AnyTensor(ElementType::float32, {stored_.batch, key_heads_, stored_.tokens, 1}, order());
      options_.value_bounds = bounds_.view();
    }
  }

  /// The tokens of a sequence, turned to the positions in `list` or else to those from `first` on.
  MatrixXd turned(MatrixXd tokens, Side& of, Index s, List list, Index first) const {
    const Index per_axis = static_cast<Index>(list.size()) / rope_.axes();
    const Index start = (per_axis > of.tokens ? of.batch_of(s) * of.tokens : 0) + of.first_of(s);
    const Index pairs = rope_.size() / 2;
    const bool interleaved = rope_.pairing() == fastrope::Pairing::interleaved;
    for (Index p = 0; p < pairs; ++p) {
      const auto pair = static_cast<std::size_t>(p);
      const Index a = rope_.first_coordinate() + (interleaved ? 2 * p : p);
      const Index b = a + (interleaved ? 1 : pairs);
      for (Index j = 0; j < tokens.rows(); ++j) {
        const Index position =
            list.empty() ? first + j : entry(list, rope_.pair_axes()[pair] * per_axis + start + j);
        const long double angle = static_cast<long double>(position) * rope_.frequencies()[pair];
        const double cos = rope_.attention_factor() * static_cast<double>(std::cos(angle));
        const double sin = rope_.attention_factor() * static_cast<double>(std::sin(angle));
        const double x = std::exchange(tokens(j, a), tokens(j, a) * cos - tokens(j, b) * sin);
        tokens(j, b) = x * sin + tokens(j, b) * cos;
      }
    }
    return tokens;
  }

  /// Random tokens in their slots, as stored. A shared page gets the same ones each time.
  MatrixXd store_keys(AnyTensor& cache, Index s, Index head, Index width, double size) {
    MatrixXd tokens = random_.uniform(entry(keys_.lengths, s), width, size);
    for (Index j = 0; j < tokens.rows(); ++j) {
      Index batch = keys_.batch_of(s);
      Index token = keys_.first_of(s) + j;
      if (page_ > 0) {
        batch = entry(options_.page_table, (s * keys_.tokens + j) / page_);
        token = j % page_;
      }
      if (std::isnan(cache.get(batch, head, token, 0))) cache.put(batch, head, token, tokens, j);
      MatrixXd bound = MatrixXd::Zero(1, 1);
      for (Index c = 0; c < width; ++c) {
        tokens(j, c) = cache.get(batch, head, token, c);
        bound(0) = std::max(bound(0), 1.001 * std::abs(tokens(j, c)));
      }
      if (&cache == &v_ && options_.value_bounds) bounds_.put(batch, head, token, bound, 0);
    }
    return tokens;
  }

  /// Fills in a sequence's own block of the mask, and returns it.
  MatrixXd store_mask(Index s) {
    MatrixXd terms = random_.uniform(entry(queries_.lengths, s), entry(keys_.lengths, s));
    auto* const all = static_cast<float*>(mask_.view().data());
    for (Index j = 0; j < terms.cols(); ++j) {
      const bool dead = coin(0.1);
      for (Index i = 0; i < terms.rows(); ++i) {
        const Index row = queries_.batch_of(s) * queries_.tokens + queries_.first_of(s) + i;
        terms(i, j) = all[row * keys_.tokens + keys_.first_of(s) + j] =
            static_cast<float>(dead || coin(0.2) ? -support::infinity : terms(i, j));
      }
    }
    return terms;
  }

  void fill() {
    const double size = expands() ? 0.7 : filters() ? 3.5 : 2;
    q_ = AnyTensor(static_cast<ElementType>(pick({0, 0, 0, 1, 2})),
                   {queries_.batch, heads_, queries_.tokens, d_}, order());
    k_ = AnyTensor(cache_type(d_), stored_, order());
    v_ = AnyTensor(cache_type(dv_), {stored_.batch, key_heads_, stored_.tokens, dv_}, order());
    support::Problem problem(random_, 1, 1, 2, 1);
    problem.rope = Rotary::none();
    problem.general = general_;
    problem.options = options_;
    problem.options.key_lengths = problem.options.query_positions =
        problem.options.key_positions = {};
    for (Index s = 0; s < sequences_; ++s) {
      const Index m = entry(queries_.lengths, s);
      if (options_.additive_mask) problem.masks = store_mask(s);
      for (Index h = 0; h < heads_; ++h) {
        if (h % (heads_ / key_heads_) == 0) {
          problem.k = store_keys(k_, s, h / (heads_ / key_heads_), d_, size);
          problem.v = store_keys(v_, s, h / (heads_ / key_heads_), dv_, 1);
          if (!options_.keys_rotated)
            problem.k = turned(problem.k, keys_, s, options_.key_positions, 0);
        }
        MatrixXd q = random_.uniform(m, d_, size);
        for (Index i = 0; i < m; ++i)
          q_.put(queries_.batch_of(s), h, queries_.first_of(s) + i, q, i);
        problem.q = turned(q, queries_, s, options_.query_positions,
                           options_.query_offset.value_or(problem.k.rows() - m));
        problem.head = h;
        problems_.push_back(problem);
      }
    }
  }

  support::Random random_;
  fastrope::Options options_;
  bool many_ = false;
  Index sequences_ = 0;
  Index heads_ = 0;
  Index key_heads_ = 0;
  Index d_ = 0;
  Index dv_ = 0;
  Side queries_;
  Side keys_;
  Index page_ = 0;          // its tokens, or 0 without pages
  fastrope::Shape stored_;  // of K
  Rotary rope_ = Rotary::none();
  std::optional<fastrope::RelativeWeights<double>> general_;
  AnyTensor q_;
  AnyTensor k_;
  AnyTensor v_;
  AnyTensor mask_;
  AnyTensor bounds_;
  std::vector<support::Problem> problems_;  // of each head of each sequence
};

TEST_CASE("random mixes of serving options agree with the definition", "[serving][long]") {
  const char* const asked = std::getenv("FASTROPE_MIXES");
  const std::uint64_t mixes = asked != nullptr ? std::stoull(asked) : 300;
  std::map<Method, int> ran;
  std::uint64_t telling = 0;  // mixes on which averaging is off by many times the tolerance
  for (std::uint64_t seed = 0; seed < mixes; ++seed) {
    INFO("seed " << seed);
    telling += Mix(seed).check(ran) > 0.05 ? 1 : 0;
  }
  CHECK(telling > mixes * 3 / 4);
  for (const Method method : {Method::naive, Method::tiled, Method::sparse, Method::quantized,
                              Method::fft, Method::low_rank})
    CHECK(ran[method] > 20);
}

}  // namespace serving_mixes
