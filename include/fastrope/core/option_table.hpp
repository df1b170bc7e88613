// A row for each member of Options: its name, whether it is set, its check and the feature it
// needs.
#pragma once

#include <limits>
#include <string_view>
#include <vector>

#include "fastrope/core/checks.hpp"
#include "fastrope/core/features.hpp"
#include "fastrope/core/options.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// What options are checked against.
struct CallShape {
  Shape queries;
  Shape keys;      // as masks and positions index them; see Sequences::key_shape()
  Shape cache;     // as K is stored
  Index axes = 0;  // of the rope, or 0 if the weights are not rotary
};

// The checks. Each is given its option's name, and is called only if that option is set.

inline void check_window(const char* name, Index window) {
  require_between(name, window, 0, std::numeric_limits<Index>::max());
}

/// Whether a view's first three extents are each 1 or as in `full`.
inline bool repeats_to(const Shape& shape, const Shape& full) {
  return (shape.batch == 1 || shape.batch == full.batch) &&
         (shape.heads == 1 || shape.heads == full.heads) &&
         (shape.tokens == 1 || shape.tokens == full.tokens) &&
         shape.coordinates == full.coordinates;
}

inline void check_mask(const char* name, const ConstTensorView& mask, Holds holds,
                       const CallShape& call) {
  check_view(name, mask, holds);
  const Shape full{call.queries.batch, call.queries.heads, call.queries.tokens, call.keys.tokens};
  if (repeats_to(mask.shape(), full)) return;
  fail(name, " has shape ", describe(mask.shape()), "; it must be ", describe(full),
       ", or 1 in any of the first three");
}

inline void check_lag_bias(const char* name, const Options& options, const CallShape& call) {
  if (options.lag_bias->heads() != 1)
    check_same(name, options.lag_bias->heads(), "heads", "Q", call.queries.heads);
}

inline void check_sinks(const char* name, const Options& options, const CallShape& call) {
  const std::vector<double>& sinks = options.sink_logits;
  check_same(name, length(sinks), "entries", "Q has heads", call.queries.heads);
  for (std::size_t h = 0; h < sinks.size(); ++h) {
    if (!(sinks[h] < std::numeric_limits<double>::infinity()))
      fail(name, "[", h, "] is ", sinks[h], "; it must be finite or -inf");
  }
}

inline void check_rotary(const char* name, const Options&, const CallShape& call) {
  if (call.axes == 0) fail(name, " is set; it needs a Rotary, and the weights are RelativeWeights");
}

inline void check_query_positions(const char* name, const Options& options, const CallShape& call) {
  check_rotary(name, options, call);
  check_positions(name, options.query_positions, call.queries, call.axes);
}

inline void check_key_positions(const char* name, const Options& options, const CallShape& call) {
  check_rotary(name, options, call);
  check_positions(name, options.key_positions, call.keys, call.axes);
}

inline void check_value_bounds(const char* name, const Options& options, const CallShape& call) {
  if (options.value_bound) fail("options.value_bound and ", name, " are both set; give only one");
  check_view(name, *options.value_bounds);
  const Shape full{call.cache.batch, call.cache.heads, call.cache.tokens, 1};
  if (repeats_to(options.value_bounds->shape(), full)) return;
  fail(name, " has shape ", describe(options.value_bounds->shape()), "; it must be ",
       describe(full), ", or 1 in any extent");
}

struct OptionRow {
  const char* name;
  Feature feature;
  bool (*is_set)(const Options& options);
  void (*check)(const char* name, const Options& options, const CallShape& call) = nullptr;
};

/// In the order of Options. The Context checks the threads and the instruction set. Sequences
/// checks the lengths, the starts and the page table, which depend on each other.
inline constexpr OptionRow option_table[] = {
    {"options.causal", feature::basic, [](const Options& o) { return o.causal; }},
    {"options.tolerance", feature::basic, [](const Options& o) { return o.tolerance != 0; },
     [](const char* name, const Options& o, const CallShape&) {
       require_non_negative(name, o.tolerance);
     }},
    {"options.method", feature::basic,
     [](const Options& o) { return o.method != Method::automatic; },
     [](const char* name, const Options& o, const CallShape&) {
       require_between(name, static_cast<Index>(o.method), 0, method_count - 1);
     }},
    {"options.scale", feature::basic, [](const Options& o) { return o.scale.has_value(); },
     [](const char* name, const Options& o, const CallShape&) { require_finite(name, *o.scale); }},
    {"options.query_offset", feature::query_offset,
     [](const Options& o) { return o.query_offset.has_value(); },
     [](const char* name, const Options& o, const CallShape&) {
       require_between(name, *o.query_offset, -limits::position, limits::position);
     }},
    {"options.threads", feature::basic, [](const Options& o) { return o.threads != 0; }},
    {"options.left_window", feature::windows,
     [](const Options& o) { return o.left_window.has_value(); },
     [](const char* name, const Options& o, const CallShape&) {
       check_window(name, *o.left_window);
     }},
    {"options.right_window", feature::windows,
     [](const Options& o) { return o.right_window.has_value(); },
     [](const char* name, const Options& o, const CallShape&) {
       check_window(name, *o.right_window);
     }},
    {"options.key_lengths", feature::sequences,
     [](const Options& o) { return !o.key_lengths.empty(); }},
    {"options.mask", feature::masks, [](const Options& o) { return o.mask.has_value(); },
     [](const char* name, const Options& o, const CallShape& call) {
       check_mask(name, *o.mask, Holds::boolean_mask, call);
     }},
    {"options.additive_mask", feature::masks,
     [](const Options& o) { return o.additive_mask.has_value(); },
     [](const char* name, const Options& o, const CallShape& call) {
       check_mask(name, *o.additive_mask, Holds::additive_mask, call);
     }},
    {"options.lag_bias", feature::lag_bias, [](const Options& o) { return o.lag_bias.has_value(); },
     check_lag_bias},
    {"options.soft_cap", feature::soft_cap,
     [](const Options& o) { return o.soft_cap.value_or(0) != 0; },
     [](const char* name, const Options& o, const CallShape&) {
       require_non_negative(name, *o.soft_cap);
     }},
    {"options.sink_logits", feature::sinks, [](const Options& o) { return !o.sink_logits.empty(); },
     check_sinks},
    {"options.query_positions", feature::positions,
     [](const Options& o) { return !o.query_positions.empty(); }, check_query_positions},
    {"options.key_positions", feature::positions,
     [](const Options& o) { return !o.key_positions.empty(); }, check_key_positions},
    {"options.keys_rotated", feature::positions, [](const Options& o) { return o.keys_rotated; },
     check_rotary},
    {"options.log_sum_exp", feature::log_sum_exp, [](const Options& o) { return o.log_sum_exp; }},
    {"options.memory_limit", feature::basic,
     [](const Options& o) { return o.memory_limit != limits::default_memory; }},
    {"options.progress", feature::progress, [](const Options& o) { return o.progress != nullptr; }},
    {"options.instruction_set", feature::basic,
     [](const Options& o) { return o.instruction_set != InstructionSet::automatic; }},
    {"options.parallel_for", feature::host_threads,
     [](const Options& o) { return o.parallel_for != nullptr; }},
    {"options.value_bound", feature::value_bounds,
     [](const Options& o) { return o.value_bound.has_value(); },
     [](const char* name, const Options& o, const CallShape&) {
       require_non_negative(name, *o.value_bound);
     }},
    {"options.value_bounds", feature::value_bounds,
     [](const Options& o) { return o.value_bounds.has_value(); }, check_value_bounds},
    {"options.query_starts", feature::sequences,
     [](const Options& o) { return !o.query_starts.empty(); }},
    {"options.key_starts", feature::sequences,
     [](const Options& o) { return !o.key_starts.empty(); }},
    {"options.query_lengths", feature::sequences,
     [](const Options& o) { return !o.query_lengths.empty(); }},
    {"options.page_table", feature::pages, [](const Options& o) { return !o.page_table.empty(); }},
    {"options.relative_tolerance", feature::relative_tolerance,
     [](const Options& o) { return o.relative_tolerance != 0; },
     [](const char* name, const Options& o, const CallShape&) {
       require_non_negative(name, o.relative_tolerance);
     }},
};

/// The features that the options ask for, beyond the basic one.
inline FeatureSet features_of(const Options& options) {
  FeatureSet needed;
  for (const OptionRow& row : option_table) {
    if (row.is_set(options)) needed = needed.with({row.feature});
  }
  return needed.without({feature::basic});
}

/// Refuses the first option that is set and needs a feature which `caller` does not support.
inline void require_support(std::string_view caller, FeatureSet supported, const Options& options) {
  for (const OptionRow& row : option_table) {
    if (!supported.with({feature::basic}).has(row.feature) && row.is_set(options))
      fail(row.name, " is set; ", caller, " does not support it");
  }
}

/// Runs the checks of the options that need one of these features.
inline void check_options(const Options& options, const CallShape& call, FeatureSet features) {
  for (const OptionRow& row : option_table) {
    if (row.check != nullptr && features.has(row.feature) && row.is_set(options))
      row.check(row.name, options, call);
  }
}

}  // namespace fastrope::FASTROPE_DETAIL
