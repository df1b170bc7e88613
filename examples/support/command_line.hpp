// Options, strict numbers, --help and exit statuses for the example commands.
#pragma once

#include <algorithm>
#include <cerrno>
#include <charconv>
#include <cstdlib>
#include <functional>
#include <new>
#include <string>
#include <utility>
#include <vector>

#include "fastrope/core/limits.hpp"
#include "files.hpp"

namespace example {

/// The command line breaks a rule.
struct UsageError : std::invalid_argument {
  using std::invalid_argument::invalid_argument;
};

/// The text given for an option. Each conversion takes all of it or throws UsageError.
struct Value {
  std::string option;
  std::string given;

  Index integer(Index low, Index high) const {
    Index number = 0;
    const char* const last = given.data() + given.size();
    const auto [end, error] = std::from_chars(given.data(), last, number);
    if (error != std::errc() || end != last || number < low || number > high) {
      reject(text("a whole number in [", low, ", ", high, "]"));
    }
    return number;
  }

  double real() const {
    // strtod alone would take spaces, hexadecimal, inf and nan.
    const bool decimal = given.find_first_not_of("0123456789+-.eE") == std::string::npos;
    char* end = nullptr;
    errno = 0;
    const double number = std::strtod(given.c_str(), &end);
    if (given.empty() || !decimal || *end != '\0' || errno != 0) {
      reject("a finite number, written like 0.5 or 1e-3");
    }
    return number;
  }

  template <class T>
  T choice(const std::vector<std::pair<std::string, T>>& choices) const {
    std::string names;
    for (const auto& [name, meaning] : choices) {
      if (name == given) return meaning;
      names += text(names.empty() ? "" : ", ", name);
    }
    reject("one of " + names);
  }

  [[noreturn]] void reject(const std::string& rule) const {
    refuse<UsageError>(option, " is ", quote(given), "; it must be ", rule);
  }
};

struct Option {
  std::string name;
  std::string placeholder;  ///< Empty if the option takes no value.
  std::string help;
  std::function<void(const Value&)> apply;
};

/// The option that sets Options::threads. `threads` must outlive it.
inline Option threads_option(int& threads) {
  return {"--threads", "N", "threads to use [0: all]", [&threads](const Value& v) {
            threads = static_cast<int>(v.integer(0, fastrope::limits::threads));
          }};
}

using Words = std::vector<std::string>;

/// Applies each `--name value`, `--name=value` or `--name`, and returns the other words.
/// Throws UsageError for an option that is unknown, repeated or without its value.
inline Words apply_options(const Words& words, const std::vector<Option>& options) {
  Words operands;
  std::vector<bool> seen(options.size());
  for (auto word = words.begin(); word != words.end(); ++word) {
    if (!starts_with(*word, "-")) {
      operands.push_back(*word);
      continue;
    }
    const std::size_t equals = word->find('=');
    Value value{word->substr(0, equals), ""};
    const auto option = std::find_if(options.begin(), options.end(),
                                     [&](const Option& one) { return one.name == value.option; });
    if (option == options.end()) refuse<UsageError>("unknown option ", quote(value.option));
    if (seen[to_size(option - options.begin())]) refuse<UsageError>(value.option, " is repeated");
    seen[to_size(option - options.begin())] = true;
    if (equals != std::string::npos) {
      if (option->placeholder.empty()) refuse<UsageError>(value.option, " takes no value");
      value.given = word->substr(equals + 1);
    } else if (!option->placeholder.empty()) {
      if (++word == words.end()) refuse<UsageError>(value.option, " needs a value");
      value.given = *word;
    }
    option->apply(value);
  }
  return operands;
}

struct Command {
  const char* name;
  const char* usage;  ///< What --help prints above the options.
  std::vector<Option> options;
  std::function<void(const Words& operands)> run;

  /// The exit status: 0, 2 after a UsageError, and 1 after any other exception.
  int execute(const Words& words) const {
    try {
      const auto asks_for_help = [](const auto& word) { return word == "--help" || word == "-h"; };
      if (std::any_of(words.begin(), words.end(), asks_for_help)) {
        std::printf("%s\nOptions:\n", usage);
        for (const Option& option : options) {
          const std::string form = text(option.name, " ", option.placeholder);
          std::printf("  %-20s %s\n", form.c_str(), option.help.c_str());
        }
      } else {
        run(apply_options(words, options));
      }
      flush_standard_output();
      return 0;
    } catch (const UsageError& error) {
      std::fprintf(stderr, "%s: %s\nSee %s --help.\n", name, error.what(), name);
      return 2;
    } catch (const std::bad_alloc&) {
      std::fprintf(stderr, "%s: out of memory\n", name);
    } catch (const std::exception& error) {
      std::fflush(stdout);
      std::fprintf(stderr, "%s: %s\n", name, error.what());
    }
    return 1;
  }
};

}  // namespace example
