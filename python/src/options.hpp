// Options from the dictionary that _options.py has checked, and the callback that answers Ctrl-C.
#pragma once

#include <nanobind/stl/string_view.h>
#include <nanobind/stl/vector.h>

#include <chrono>
#include <optional>
#include <string_view>
#include <type_traits>
#include <unordered_map>
#include <vector>

#include "binding.hpp"
#include "fastrope/core/options.hpp"
#include "threads.hpp"

namespace fastrope::python {

template <class Value>
void assign(Value& member, nb::handle value) {
  if constexpr (std::is_enum_v<Value>) {
    member = static_cast<Value>(nb::cast<int>(value));
  } else {
    member = nb::cast<Value>(value);
  }
}

template <class Value>
void assign(std::optional<Value>& member, nb::handle value) {
  member = nb::cast<Value>(value);
}

inline void assign(std::optional<ConstTensorView>& member, nb::handle value) {
  member = to_view(nb::borrow<View>(value));
}

inline void assign(std::vector<Index>& member, nb::handle value) {
  member = to_vector(nb::cast<Indices>(value));
}

template <auto member>
void set(Options& options, nb::handle value) {
  assign(options.*member, value);
}

inline void set_threading(Options& options, Threading threading) {
  options.threads = threading.threads;
  options.parallel_for = std::move(threading.parallel_for);
}

inline void set_threads(Options& options, nb::handle threads) {
  set_threading(options, threading_for(nb::borrow<Threads>(threads)));
}

inline void raise_pending_signal() {
  if (PyErr_CheckSignals() != 0) throw nb::python_error();
}

inline void set_progress(Options& options, nb::handle callback) {
  options.progress = [callback](double done) {
    const nb::gil_scoped_acquire held;
    raise_pending_signal();
    const nb::object answer = callback(done);
    return answer.is_none() || static_cast<bool>(nb::bool_(answer));
  };
}

/// Taking the GIL may mean waiting for another thread, so this does it only now and then.
class SignalWatch {
 public:
  bool operator()(double /*done*/) {
    if (Clock::now() < next_look_) return true;
    const nb::gil_scoped_acquire held;
    if (held) raise_pending_signal();
    next_look_ = Clock::now() + interval;
    return true;
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds interval{100};

  Clock::time_point next_look_ = Clock::now() + interval;
};

inline void set_option(Options& options, std::string_view name, nb::handle value) {
  static const std::unordered_map<std::string_view, void (*)(Options&, nb::handle)> setters{
      {"causal", set<&Options::causal>},
      {"tolerance", set<&Options::tolerance>},
      {"relative_tolerance", set<&Options::relative_tolerance>},
      {"method", set<&Options::method>},
      {"scale", set<&Options::scale>},
      {"query_offset", set<&Options::query_offset>},
      {"threads", set_threads},
      {"left_window", set<&Options::left_window>},
      {"right_window", set<&Options::right_window>},
      {"key_lengths", set<&Options::key_lengths>},
      {"mask", set<&Options::mask>},
      {"additive_mask", set<&Options::additive_mask>},
      {"lag_bias", set<&Options::lag_bias>},
      {"soft_cap", set<&Options::soft_cap>},
      {"sink_logits", set<&Options::sink_logits>},
      {"query_positions", set<&Options::query_positions>},
      {"key_positions", set<&Options::key_positions>},
      {"keys_rotated", set<&Options::keys_rotated>},
      {"log_sum_exp", set<&Options::log_sum_exp>},
      {"memory_limit", set<&Options::memory_limit>},
      {"progress", set_progress},
      {"instruction_set", set<&Options::instruction_set>},
      {"value_bound", set<&Options::value_bound>},
      {"value_bounds", set<&Options::value_bounds>},
      {"query_starts", set<&Options::query_starts>},
      {"key_starts", set<&Options::key_starts>},
      {"query_lengths", set<&Options::query_lengths>},
      {"page_table", set<&Options::page_table>}};
  setters.at(name)(options, value);
}

/// The result refers to the dictionary's values.
inline Options to_options(const nb::dict& given) {
  Options options;
  for (const auto [name, value] : given)
    set_option(options, nb::cast<std::string_view>(name), value);
  return options;
}

}  // namespace fastrope::python
