// What the library knows of fork(), which copies a process's memory but only one of its threads.
#pragma once

#include <pthread.h>

#include <cstdio>
#include <cstring>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

using ForkHandler = void (*)();

/// Has every later fork() call these, of which any may be null. Returns whether it will.
inline bool on_fork([[maybe_unused]] ForkHandler before, [[maybe_unused]] ForkHandler in_parent,
                    [[maybe_unused]] ForkHandler in_child) {
#ifdef _WIN32
  return true;  // There is no fork().
#else
  return pthread_atfork(before, in_parent, in_child) == 0;
#endif
}

/// Whether Linux marks the process of this /proc/PID/stat as forked with no exec() since. Also true
/// if the file cannot be read, since that is the safe answer.
[[gnu::cold]] inline bool is_marked_as_forked(const char* stat_path) {
  constexpr unsigned forked_without_exec = 0x40;  // the kernel's PF_FORKNOEXEC
  char line[256] = "";
  if (std::FILE* const file = std::fopen(stat_path, "re")) {
    line[std::fread(line, 1, sizeof line - 1, file)] = '\0';
    std::fclose(file);
  }
  // The flags are the seventh field after the program's name, which may itself hold a bracket.
  const char* const name_end = std::strrchr(line, ')');
  unsigned flags = 0;
  if (name_end == nullptr || std::sscanf(name_end, ") %*s %*s %*s %*s %*s %*s %u", &flags) != 1) {
    return true;
  }
  return (flags & forked_without_exec) != 0;
}

}  // namespace fastrope::FASTROPE_DETAIL
