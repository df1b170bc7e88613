// Whole files in, and whole files out: a reader of the output never sees part of it.
#pragma once

#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdint>
#include <cstdio>
#include <filesystem>
#include <memory>
#include <random>
#include <string>
#include <system_error>

#include "bytes.hpp"

namespace example {
namespace detail {

struct CloseFile {
  void operator()(std::FILE* file) const { std::fclose(file); }
};
using File = std::unique_ptr<std::FILE, CloseFile>;

[[noreturn]] inline void fail_on_file(const char* verb, const std::string& path) {
  const int cause = errno;
  throw std::system_error(cause, std::generic_category(), text("cannot ", verb, " ", path));
}

/// Where a write to `path` lands: at the end of its symbolic links, even if nothing is there yet.
inline std::filesystem::path follow_links(const std::string& path) {
  constexpr int most_links = 40;  // Linux's own limit
  std::filesystem::path target = path;
  std::error_code absent;
  for (int links = 0; std::filesystem::is_symlink(target, absent); ++links) {
    if (links == most_links)
      throw std::system_error(ELOOP, std::generic_category(), "cannot write " + path);
    target = target.parent_path() / std::filesystem::read_symlink(target);
  }
  return target;
}

}  // namespace detail

/// The bytes of a file or a pipe, up to `most` of them. Throws std::runtime_error with the path and
/// the cause.
inline std::string read_file(const std::string& path, std::uintmax_t most = UINTMAX_MAX) {
  std::error_code unknown;
  if (std::filesystem::is_character_file(path, unknown)) {  // It may never end.
    refuse<std::runtime_error>("cannot read ", path, ": it is a device");
  }
  const detail::File file(std::fopen(path.c_str(), "rb"));
  if (!file) detail::fail_on_file("read", path);
  std::string bytes;
  const auto size = std::filesystem::file_size(path, unknown);
  if (!unknown) bytes.reserve(std::min(size, most));
  std::array<char, 65536> block{};
  while (bytes.size() < most) {
    const std::size_t wanted = std::min<std::uintmax_t>(block.size(), most - bytes.size());
    const std::size_t count = std::fread(block.data(), 1, wanted, file.get());
    if (count == 0) break;
    bytes.append(block.data(), count);
  }
  if (std::ferror(file.get()) != 0) detail::fail_on_file("read", path);
  return bytes;
}

/// parse(the bytes of the file), with the path put in front of any FormatError.
template <class Parse>
auto parse_file(const std::string& path, const Parse& parse) {
  try {
    return parse(read_file(path));
  } catch (const FormatError& error) {
    refuse(path, ": ", error.what());
  }
}

/// Writes to a temporary file beside `path`, which commit() renames over it. Without a commit,
/// `path` stays as it was and the temporary file goes. Each call throws std::runtime_error.
class OutputFile {
 public:
  explicit OutputFile(const std::string& path) : name_(path) {
    namespace fs = std::filesystem;
    std::error_code absent;
    const fs::file_status old = fs::status(path, absent);
    if (path.empty() || (fs::exists(old) && !fs::is_regular_file(old))) {
      refuse<std::runtime_error>("cannot write '", path, "': it is not a regular file");
    }
    // A rename would replace a read-only file, or a symbolic link in place of its target.
    if (fs::exists(old) && access(path.c_str(), W_OK) != 0) detail::fail_on_file("write", name_);
    target_ = detail::follow_links(path);
    temporary_ = target_.parent_path() / text(".partial-", std::random_device()());
    file_.reset(std::fopen(temporary_.c_str(), "wbx"));
    if (!file_) detail::fail_on_file("write", name_);
    if (fs::exists(old)) fs::permissions(temporary_, old.permissions(), absent);
  }

  OutputFile(const OutputFile&) = delete;
  OutputFile& operator=(const OutputFile&) = delete;

  ~OutputFile() {
    if (!temporary_.empty()) std::remove(temporary_.c_str());
  }

  /// Throws now what opening `path` would throw after a long computation.
  static void probe(const std::string& path) { const OutputFile discarded(path); }

  void write(std::string_view bytes) {
    if (!bytes.empty() && std::fwrite(bytes.data(), bytes.size(), 1, file_.get()) != 1) {
      detail::fail_on_file("write", name_);
    }
  }

  /// Call it once, last.
  void commit() {
    if (std::fflush(file_.get()) != 0 || fsync(fileno(file_.get())) != 0 ||
        std::fclose(file_.release()) != 0 ||
        std::rename(temporary_.c_str(), target_.c_str()) != 0) {
      detail::fail_on_file("write", name_);
    }
    temporary_.clear();
  }

 private:
  std::string name_;
  std::filesystem::path target_;
  std::filesystem::path temporary_;
  detail::File file_;
};

/// Throws std::system_error if anything printed to standard output was lost.
inline void flush_standard_output() {
  if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) {
    detail::fail_on_file("write", "standard output");
  }
}

}  // namespace example
