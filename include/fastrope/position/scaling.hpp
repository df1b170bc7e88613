// The rescalings of RoPE that extend a model's context, with the keys of Hugging Face's configs.
//
// Each `scaled` costs O(rope.size()), keeps the pairing, multiplies the attention factor by its
// own, and throws InvalidArgument for a member that breaks its rule. `factor`, `alpha` and
// the lengths must be ≥ 1; where they have no default they start at 0, which is refused.
#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <string_view>
#include <utility>
#include <vector>

#include "fastrope/position/rotary.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {

/// rope_type "linear": every frequency is divided by `factor`.
struct LinearScaling {
  double factor = 0;
};

/// rope_type "dynamic": the base grows once the sequence outgrows max_position_embeddings.
struct DynamicNtkScaling {
  double factor = 0;
  Index max_position_embeddings = 0;
  Index sequence_length = 0;  ///< The largest position plus one.
};

/// rope_type "dynamic" with an `alpha`, as in Hunyuan: the base is multiplied by alpha^(r / (r −
/// 2)) for rotary size r, at every length. The config's `factor` has no effect there.
struct NtkAlphaScaling {
  double alpha = 0;
};

/// rope_type "proportional", as in Gemma 4, for a Rotary of the whole head: the first pairs keep
/// their frequency, divided by `factor`, and the others do not turn.
struct ProportionalScaling {
  double partial_rotary_factor = 1;  ///< The share of the pairs that turn, rounded down; in [0, 1].
  double factor = 1;
};

/// rope_type "yarn": pairs that turn more than beta_fast times over the original context keep
/// their frequency, those that turn less than beta_slow times are slowed by `factor`.
struct YarnScaling {
  double factor = 0;
  Index original_max_position_embeddings = 0;
  /// Default g(mscale) / g(mscale_all_dim) if both are non-zero, else g(1), where
  /// g(s) = 1 + s · ln(factor) / 10.
  std::optional<double> attention_factor{};
  double beta_fast = 32;
  double beta_slow = 1;
  double mscale = 0;
  double mscale_all_dim = 0;
  bool truncate = true;  ///< Widens the ramp between the two kinds of pair to whole pairs.
};

/// rope_type "llama3": as YaRN, with the ramp between high_freq_factor and low_freq_factor turns,
/// linear in the frequency, and no attention factor.
struct Llama3Scaling {
  double factor = 0;
  Index original_max_position_embeddings = 0;
  double low_freq_factor = 1;
  double high_freq_factor = 4;
};

/// rope_type "longrope": pair p is slowed by long_factor[p] once the sequence outgrows the
/// original context, and by short_factor[p] until then.
struct LongRopeScaling {
  double factor = 0;  ///< If the config has none: its maximum length over the original one.
  Index original_max_position_embeddings = 0;
  Index sequence_length = 0;  ///< The largest position plus one.
  std::vector<double> short_factor{};
  std::vector<double> long_factor{};
  /// Default √(1 + ln(factor) / ln(original_max_position_embeddings)).
  std::optional<double> attention_factor{};
  /// PhiMoE's attention factors, within the original context and beyond it. Give both, in place of
  /// attention_factor, or neither.
  std::optional<double> short_mscale{};
  std::optional<double> long_mscale{};
};

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

inline constexpr double full_turn = 6.283185307179586476925;

inline void require_at_least(std::string_view name, double value, double low) {
  if (!std::isfinite(value) || value < low) {
    fail(name, " is ", value, "; it must be finite and >= ", low);
  }
}

inline double checked_length(std::string_view name, Index tokens, Index shortest = 1) {
  require_between(name, tokens, shortest, limits::position);
  return static_cast<double>(tokens);
}

inline void check_pair_factors(std::string_view name, const std::vector<double>& factors,
                               const Rotary& rope) {
  if (factors.size() != rope.frequencies().size()) {
    fail(name, " has ", factors.size(), " entries; it needs one for each of the ",
         rope.frequencies().size(), " rotating pairs");
  }
  for (std::size_t p = 0; p < factors.size(); ++p) {
    require_positive(text(name, "[", p, "]"), factors[p]);
  }
}

/// `rope` with the frequency of pair p multiplied by multiplier(p).
template <class Multiplier>
Rotary retuned(const Rotary& rope, double attention_factor, const Multiplier& multiplier) {
  require_positive("attention_factor", attention_factor);
  std::vector<double> frequencies = rope.frequencies();
  for (std::size_t p = 0; p < frequencies.size(); ++p) frequencies[p] *= multiplier(p);
  return with_frequencies(rope, std::move(frequencies), rope.attention_factor() * attention_factor);
}

/// 1 for share ≤ 0, 1/factor for share ≥ 1, and linear between.
inline double slowed(double share, double factor) {
  share = std::clamp(share, 0.0, 1.0);
  return (1 - share) + share / factor;
}

/// The base times growth^(r / (r − 2)), for rotary size r, which slows the last pair by `growth`.
inline Rotary with_grown_base(const Rotary& rope, double growth) {
  const auto last = static_cast<double>(std::max<Index>(rope.size() / 2 - 1, 1));
  return retuned(rope, 1,
                 [&](std::size_t p) { return std::pow(growth, -static_cast<double>(p) / last); });
}

inline void check_mscales(const LongRopeScaling& scaling) {
  if (!scaling.short_mscale && !scaling.long_mscale) return;
  if (!scaling.long_mscale)
    fail("short_mscale is ", *scaling.short_mscale, "; it needs long_mscale");
  if (!scaling.short_mscale)
    fail("long_mscale is ", *scaling.long_mscale, "; it needs short_mscale");
  require_positive("short_mscale", *scaling.short_mscale);
  require_positive("long_mscale", *scaling.long_mscale);
  if (scaling.attention_factor) {
    fail("attention_factor is ", *scaling.attention_factor,
         "; it must not be set beside short_mscale and long_mscale, which replace it");
  }
}

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

inline Rotary scaled(const Rotary& rope, const LinearScaling& scaling) {
  const detail::DefaultArithmetic arithmetic;
  detail::require_at_least("factor", scaling.factor, 1);
  return detail::retuned(rope, 1, [&](std::size_t) { return 1 / scaling.factor; });
}

inline Rotary scaled(const Rotary& rope, const DynamicNtkScaling& scaling) {
  const detail::DefaultArithmetic arithmetic;
  detail::require_at_least("factor", scaling.factor, 1);
  const double context =
      detail::checked_length("max_position_embeddings", scaling.max_position_embeddings);
  const double tokens = detail::checked_length("sequence_length", scaling.sequence_length);
  return detail::with_grown_base(rope, 1 + scaling.factor * std::max(tokens / context - 1, 0.0));
}

inline Rotary scaled(const Rotary& rope, const NtkAlphaScaling& scaling) {
  const detail::DefaultArithmetic arithmetic;
  detail::require_at_least("alpha", scaling.alpha, 1);
  return detail::with_grown_base(rope, scaling.alpha);
}

inline Rotary scaled(const Rotary& rope, const ProportionalScaling& scaling) {
  const detail::DefaultArithmetic arithmetic;
  detail::require_at_least("factor", scaling.factor, 1);
  const double share = scaling.partial_rotary_factor;
  if (!(share >= 0 && share <= 1)) {
    detail::fail("partial_rotary_factor is ", share, "; it must lie in [0, 1]");
  }
  const auto turning = static_cast<std::size_t>(share * static_cast<double>(rope.size()) / 2);
  return detail::retuned(rope, 1,
                         [&](std::size_t p) { return p < turning ? 1 / scaling.factor : 0.0; });
}

/// Also throws unless `rope` was made from a base above 1, which places the ramp.
inline Rotary scaled(const Rotary& rope, const YarnScaling& scaling) {
  const detail::DefaultArithmetic arithmetic;
  detail::require_at_least("factor", scaling.factor, 1);
  const double context = detail::checked_length("original_max_position_embeddings",
                                                scaling.original_max_position_embeddings);
  detail::require_positive("beta_slow", scaling.beta_slow);
  detail::require_at_least("beta_fast", scaling.beta_fast, scaling.beta_slow);
  detail::require_non_negative("mscale", scaling.mscale);
  detail::require_non_negative("mscale_all_dim", scaling.mscale_all_dim);
  if (rope.base() <= 1) {
    detail::fail("rope.base() is ", rope.base(),
                 "; YaRN needs a base > 1, and supplied or scaled frequencies have none");
  }

  // context · base^(−2p/r) = 2π · turns, solved for the pair p.
  const auto size = static_cast<double>(rope.size());
  const auto pair_with = [&](double turns) {
    const double log_period = std::log(context / detail::full_turn) - std::log(turns);
    return size / 2 * log_period / std::log(rope.base());
  };
  const double fast = pair_with(scaling.beta_fast);
  const double slow = pair_with(scaling.beta_slow);
  // The clamp to r − 1 and the width of an empty ramp are those that the models were trained with.
  const double first = std::max(scaling.truncate ? std::floor(fast) : fast, 0.0);
  const double last = std::min(scaling.truncate ? std::ceil(slow) : slow, size - 1);
  const double width = last == first ? 0.001 : last - first;

  const auto gain = [&](double s) { return 1 + s * std::log(scaling.factor) / 10; };
  const bool has_ratio = scaling.mscale > 0 && scaling.mscale_all_dim > 0;
  const double inferred = has_ratio ? gain(scaling.mscale) / gain(scaling.mscale_all_dim) : gain(1);
  return detail::retuned(rope, scaling.attention_factor.value_or(inferred), [&](std::size_t p) {
    return detail::slowed((static_cast<double>(p) - first) / width, scaling.factor);
  });
}

inline Rotary scaled(const Rotary& rope, const Llama3Scaling& scaling) {
  const detail::DefaultArithmetic arithmetic;
  detail::require_at_least("factor", scaling.factor, 1);
  const double context = detail::checked_length("original_max_position_embeddings",
                                                scaling.original_max_position_embeddings);
  const double low = scaling.low_freq_factor;
  const double high = scaling.high_freq_factor;
  detail::require_positive("low_freq_factor", low);
  detail::require_at_least("high_freq_factor", high, low);
  return detail::retuned(rope, 1, [&](std::size_t p) {
    const double turns = context * std::abs(rope.frequencies()[p]) / detail::full_turn;
    if (turns >= high) return 1.0;
    return detail::slowed(turns <= low ? 1 : (high - turns) / (high - low), scaling.factor);
  });
}

inline Rotary scaled(const Rotary& rope, const LongRopeScaling& scaling) {
  const detail::DefaultArithmetic arithmetic;
  detail::require_at_least("factor", scaling.factor, 1);
  const double context = detail::checked_length("original_max_position_embeddings",
                                                scaling.original_max_position_embeddings, 2);
  const double tokens = detail::checked_length("sequence_length", scaling.sequence_length);
  detail::check_pair_factors("short_factor", scaling.short_factor, rope);
  detail::check_pair_factors("long_factor", scaling.long_factor, rope);
  detail::check_mscales(scaling);
  const bool is_long = tokens > context;
  const std::vector<double>& factors = is_long ? scaling.long_factor : scaling.short_factor;
  const std::optional<double>& mscale = is_long ? scaling.long_mscale : scaling.short_mscale;
  const double inferred = std::sqrt(1 + std::log(scaling.factor) / std::log(context));
  return detail::retuned(rope, mscale.value_or(scaling.attention_factor.value_or(inferred)),
                         [&](std::size_t p) { return 1 / factors[p]; });
}

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope
