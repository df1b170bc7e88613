// The CPU quota that Linux's control groups, version 1 or 2, set for a container or a service.
#pragma once

#include <algorithm>
#include <climits>
#include <cstdio>
#include <cstring>

#include "fastrope/detail/config.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline constexpr int no_cpu_quota = INT_MAX;

/// Reads up to two numbers from the start of a file, and returns how many there were.
[[gnu::cold, gnu::noinline]] inline int read_numbers(const char* folder, const char* name,
                                                     Index* first, Index* second) {
  char path[4096];
  if (std::snprintf(path, sizeof path, "%s/%s", folder, name) >= int{sizeof path}) return 0;
  std::FILE* const file = std::fopen(path, "re");
  if (file == nullptr) return 0;
  const int count = std::fscanf(file, "%td %td", first, second);
  std::fclose(file);
  return count;
}

/// One group's own quota in cores, rounded up. It may run for `quota` µs in every `period` µs.
/// Version 2 writes "max" for no quota, and version 1 writes −1.
[[gnu::cold]] inline int quota_of_group(const char* folder) {
  Index quota = 0;
  Index period = 0;
  Index unused = 0;
  if (read_numbers(folder, "cpu.max", &quota, &period) != 2) {
    read_numbers(folder, "cpu.cfs_quota_us", &quota, &unused);
    read_numbers(folder, "cpu.cfs_period_us", &period, &unused);
  }
  if (quota <= 0 || period <= 0) return no_cpu_quota;
  return static_cast<int>(std::min<Index>((quota - 1) / period + 1, no_cpu_quota));
}

/// The least quota of a process's group and the groups above it, in cores. `groups_path` is its
/// /proc/PID/cgroup, and `mount` is /sys/fs/cgroup. A container may see its own group at the top of
/// the mount, so folders that do not exist are passed over.
[[gnu::cold]] inline int cpu_quota(const char* groups_path, const char* mount) {
  int least = no_cpu_quota;
  std::FILE* const groups = std::fopen(groups_path, "re");
  if (groups == nullptr) return least;
  // Each line is "number:controllers:group". Version 2 lists no controllers.
  for (char line[2048]; std::fgets(line, sizeof line, groups) != nullptr;) {
    char* const controllers = std::strchr(line, ':');
    char* const group = controllers == nullptr ? nullptr : std::strchr(controllers + 1, ':');
    if (group == nullptr) continue;
    const bool version_2 = group == controllers + 1;
    group[std::strcspn(group, "\n")] = '\0';
    *controllers = *group = ',';
    if (!version_2 && std::strstr(controllers, ",cpu,") == nullptr) continue;

    char folder[4096];
    const char* const tree = version_2 ? "" : "/cpu";
    const int size = std::snprintf(folder, sizeof folder, "%s%s%s/", mount, tree, group + 1);
    if (size >= int{sizeof folder}) continue;
    const char* const top = folder + std::strlen(mount) + std::strlen(tree);
    for (char* end = folder + size; end >= top; --end) {
      if (*end != '/') continue;
      *end = '\0';
      least = std::min(least, quota_of_group(folder));
    }
  }
  std::fclose(groups);
  return least;
}

}  // namespace fastrope::FASTROPE_DETAIL
