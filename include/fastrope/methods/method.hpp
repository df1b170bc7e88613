// What the engine asks of a method. Each method's folder has an entry.hpp that fills in a
// MethodEntry.
#pragma once

#include <string>

#include "fastrope/core/features.hpp"
#include "fastrope/methods/survey.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The tiled kernel works in the first two. The third is the naive method's.
enum class Precision { in_float, in_double, in_long_double };

/// The base of whatever a method keeps for itself. The engine holds it and never looks inside.
struct MethodData {
  virtual ~MethodData() = default;
};

/// What methods keep from one head to the next: at most one object of each type.
class Notes {
 public:
  /// The first call for a type makes the object from the arguments.
  template <class Note, class... Arguments>
  Note& get(const Arguments&... arguments) {
    static const char identity = 0;
    Owned<Page>* page = &first_;
    while (*page && (*page)->identity != &identity) page = &(*page)->next;
    if (!*page) page->reset(new Page{&identity, Owned<MethodData>(new Note(arguments...)), {}});
    return static_cast<Note&>(*(*page)->note);
  }

 private:
  struct Page {
    const void* identity;
    Owned<MethodData> note;
    Owned<Page> next;
  };
  Owned<Page> first_;
};

/// How one head is to be computed.
struct Choice {
  Method method = Method::automatic;  // which means that nothing is chosen yet
  Precision precision = Precision::in_float;
  double cycles = 0;  // what it is expected to take, in the units of methods/tiled/costs.hpp
  double bytes = 0;   // of working memory
  Owned<MethodData> data;
};

/// One head on its way through the engine.
struct Assignment {
  Head* head = nullptr;
  Report* report = nullptr;  // a forecast once the head is planned, and the outcome once it is done
  bool is_surveyed = false;
  bool is_done = false;
  Survey survey;  // without a survey, a method fills this in from what it measured as it ran
  Choice choice;
  std::string why;  // the reason for the choice, with which the report's reason starts
};

/// What the heads of one call share.
struct Setting {
  const Options& options;
  const Context& context;

  bool forces(Method method) const { return options.method == method; }
  bool is_automatic() const { return forces(Method::automatic); }
  /// Such a method keeps its name and reports an error_bound, even where a head ends up exact.
  bool forces_a_filter() const { return forces(Method::sparse) || forces(Method::quantized); }
  Tolerance tolerance() const { return Tolerance::of(options); }
  /// The error that a surveyed head is allowed.
  double tolerance_of(const Assignment& own) const {
    return tolerance().at(own.survey.least_value);
  }
};

/// Why a method does not take a head. If it was forced, the call throws with this reason.
struct Objection {
  std::string reason;  // empty if it has taken the head, or has nothing worth saying
  bool is_past_limit = false;
};

/// Some heads, in the order of the call. Those that a method executes all have the same precision.
struct Batch : Setting {
  Assignment* const* first;
  Index count;

  Assignment* const* begin() const { return first; }
  Assignment* const* end() const { return first + count; }
};

// These are in methods/backward_plan.hpp.
struct BackwardWork;
struct HeadErrors;
struct KeyHeadWork;

struct BackwardMethod {
  /// Adds one head's gradients to its GradientSums, which are in double.
  HeadErrors (*add_head)(const BackwardWork& work) = nullptr;

  /// May be null. Writes a key head's gradients on one thread, without those sums and with no
  /// bound. It returns false if it cannot, and add_head then takes over.
  bool (*write_key_head)(const KeyHeadWork& work) = nullptr;

  /// Only `tiled` has this. Computes the forward pass of a surveyed head exactly, and returns the
  /// bound on its rounding.
  double (*attend_again)(const Head& head, const Survey& survey, bool in_double,
                         const Context& context) = nullptr;
};

struct MethodEntry {
  Method method = Method::automatic;
  bool is_exact = false;  // if not, it is asked at a tolerance of 0 only when it is forced
  /// The method is never offered a head that needs another feature.
  FeatureSet supports;
  unsigned kernel_parts = 0;

  /// If the method can do better on a surveyed head than own.choice, it replaces that, and writes
  /// its forecast to own.report. The report's reason is only what is to follow own.why. Nothing may
  /// be written to the output here, and whatever can throw for bad input must do so here. A
  /// forced method is the only one asked, so it must take the head or give a reason.
  Objection (*propose)(Assignment& own, const Setting& setting, Notes& notes) = nullptr;

  /// Computes the heads. For each it either completes the report and sets is_done, or, if the
  /// result fell short of the tolerance, sets the next choice. Only for a head without a survey may
  /// that be empty, which has it surveyed and planned.
  void (*execute)(const Batch& batch) = nullptr;

  /// Whether the method would compute this head before any survey, and measure it on the way. May
  /// be null.
  bool (*takes_unsurveyed)(const Head& head, const Options& options) = nullptr;

  /// Empty if the exact backward pass stands in, and in a program that has no backward call.
  BackwardMethod backward{};
};

class MethodList {
 public:
  constexpr void add(const MethodEntry& entry) { entries_[count_++] = entry; }
  constexpr const MethodEntry* begin() const { return entries_; }
  constexpr const MethodEntry* end() const { return entries_ + count_; }

  /// Null if the list lacks it.
  const MethodEntry* find(Method method) const {
    for (const MethodEntry& entry : *this) {
      if (entry.method == method) return &entry;
    }
    return nullptr;
  }

  /// Those that are among `methods`, a set of bit_of().
  MethodList only(unsigned methods) const {
    MethodList some;
    for (const MethodEntry& entry : *this) {
      if ((methods & bit_of(entry.method)) != 0) some.add(entry);
    }
    return some;
  }

 private:
  MethodEntry entries_[method_count] = {};
  Index count_ = 0;
};

/// Why a forced method that approximates does not take a head that is allowed no error.
inline Objection objection_to_no_error(const Options& options, const char* method) {
  return {text(options.relative_tolerance > 0 ? "V is 0, so the tolerance" : "options.tolerance",
               " is 0, and ", method, " needs one > 0")};
}

/// The reason for a choice that needed no look at the data.
inline const char* reason_without_planning(const Options& options) {
  if (options.method != Method::automatic) return "the caller asked for this method";
  return Tolerance::of(options).any() ? "an expansion costs more than it saves on so few queries"
                                      : "a tolerance of 0 asks for the exact result";
}

}  // namespace fastrope::FASTROPE_DETAIL
