// What a call may need of a method or an entry point, each of which lists the features it supports.
#pragma once

#include <cstdint>
#include <initializer_list>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

struct Feature {
  int bit;            // Each has its own, and they rise down the list below.
  const char* words;  // for messages
};

namespace feature {

/// Everything supports this one.
inline constexpr Feature basic{0, "the basic options"};

// The engine resolves these into the Head. A method that reads its tokens with a Rotator or
// read_rows(), and calls Context::advance() as it goes, supports them with no code of its own.
inline constexpr Feature query_offset{1, "an offset of the queries"};
inline constexpr Feature windows{2, "a window"};
inline constexpr Feature sequences{3, "sequences of different lengths"};
inline constexpr Feature pages{4, "a paged cache"};
inline constexpr Feature positions{5, "positions"};
inline constexpr Feature value_bounds{6, "a bound on the values"};
inline constexpr Feature progress{7, "progress"};
inline constexpr Feature host_threads{8, "the host's threads"};
inline constexpr Feature relative_tolerance{9, "a relative tolerance"};

// These need work within a method.
inline constexpr Feature log_sum_exp{10, "the log-sum-exp"};
inline constexpr Feature masks{11, "a mask"};
inline constexpr Feature lag_bias{12, "a bias by lag"};
inline constexpr Feature soft_cap{13, "a soft cap"};
inline constexpr Feature sinks{14, "a sink logit"};

// These come from a head, and not from an option alone.
inline constexpr Feature row_masks{15, "a mask with a row for each query"};
inline constexpr Feature general_weights{16, "general weights"};
inline constexpr Feature fading_weights{17, "weights that decay"};

}  // namespace feature

/// A set of features.
class FeatureSet {
 public:
  constexpr FeatureSet(std::initializer_list<Feature> features = {}) {
    for (const Feature& feature : features) bits_ |= std::uint64_t{1} << feature.bit;
  }

  constexpr FeatureSet with(FeatureSet more) const { return of_bits(bits_ | more.bits_); }
  constexpr FeatureSet without(FeatureSet less) const { return of_bits(bits_ & ~less.bits_); }
  constexpr bool has(Feature feature) const { return (bits_ >> feature.bit & 1) != 0; }
  constexpr bool empty() const { return bits_ == 0; }
  int count() const { return __builtin_popcountll(bits_); }

 private:
  static constexpr FeatureSet of_bits(std::uint64_t bits) {
    FeatureSet features;
    features.bits_ = bits;
    return features;
  }

  std::uint64_t bits_ = 0;
};

inline constexpr FeatureSet resolved_features{
    feature::query_offset, feature::windows,      feature::sequences,
    feature::pages,        feature::positions,    feature::value_bounds,
    feature::progress,     feature::host_threads, feature::relative_tolerance};

/// What the methods that compute every logit support: naive, tiled, sparse and quantized.
inline constexpr FeatureSet direct_features = resolved_features.with(
    {feature::log_sum_exp, feature::masks, feature::lag_bias, feature::soft_cap, feature::sinks,
     feature::row_masks, feature::general_weights, feature::fading_weights});

}  // namespace fastrope::FASTROPE_DETAIL
