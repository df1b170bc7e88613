// The header of a .npy file: a signature, a version, a length and a Python dictionary literal.
#pragma once

#include <charconv>
#include <cstdint>
#include <set>
#include <string>
#include <vector>

#include "bytes.hpp"

namespace example::detail {

inline constexpr std::string_view npy_signature = "\x93NUMPY";
inline constexpr Index npy_most_axes = 64;  // numpy's own limit

struct NpyHeader {
  std::string descr;
  bool fortran_order = false;
  std::vector<Index> shape;
};

/// Parses {'descr': '<f4', 'fortran_order': False, 'shape': (2, 3)}, with the keys in any order.
class NpyDictionary {
 public:
  explicit NpyDictionary(std::string_view literal) : rest_(literal) {}

  NpyHeader parse() {
    NpyHeader header;
    std::set<std::string_view> missing{"descr", "fortran_order", "shape"};
    sequence("{", "}", [&] {
      const std::string_view key = string();
      if (missing.erase(key) == 0)
        refuse("the header's key ", quote(key), " is unknown or repeated");
      expect(":");
      if (key == "descr") header.descr = descr();
      if (key == "fortran_order") header.fortran_order = boolean();
      if (key == "shape") sequence("(", ")", [&] { append_extent(header.shape); });
    });
    skip_space();
    if (!rest_.empty()) unexpected("nothing more");
    if (!missing.empty()) refuse("the header lacks the key ", quote(*missing.begin()));
    return header;
  }

 private:
  [[noreturn]] void unexpected(std::string_view wanted) const {
    refuse("malformed header: expected ", wanted, " at ", rest_.empty() ? "its end" : quote(rest_));
  }

  void skip_space() {
    rest_.remove_prefix(std::min(rest_.find_first_not_of(" \t\r\n"), rest_.size()));
  }

  bool accept(std::string_view word) {
    skip_space();
    if (!starts_with(rest_, word)) return false;
    rest_.remove_prefix(word.size());
    return true;
  }

  void expect(std::string_view word) {
    if (!accept(word)) unexpected(quote(word));
  }

  template <class Item>
  void sequence(std::string_view open, std::string_view close, const Item& item) {
    expect(open);
    while (!accept(close)) {
      item();
      if (!accept(",")) return expect(close);
    }
  }

  std::string_view string() {
    const std::string_view mark = accept("\"") ? "\"" : "'";
    if (mark == "'") expect(mark);
    const std::string_view contents = rest_.substr(0, rest_.find(mark));
    rest_.remove_prefix(contents.size());
    expect(mark);
    return contents;
  }

  std::string_view descr() {
    if (accept("[")) refuse("the array has named fields; save one of them, as a['name']");
    return string();
  }

  bool boolean() {
    if (accept("True")) return true;
    if (!accept("False")) unexpected("True or False");
    return false;
  }

  void append_extent(std::vector<Index>& shape) {
    if (length(shape) == npy_most_axes) refuse("the shape has over ", npy_most_axes, " axes");
    Index extent = 0;
    const auto [end, error] = std::from_chars(rest_.data(), rest_.data() + rest_.size(), extent);
    if (error != std::errc() || extent < 0) unexpected("an extent in [0, 2^63)");
    rest_.remove_prefix(to_size(end - rest_.data()));
    accept("L");  // Python 2 marks its long integers.
    shape.push_back(extent);
  }

  std::string_view rest_;
};

/// Such a file starts with the length of a JSON object, in 8 little-endian bytes, and the object.
inline bool is_safetensors(std::string_view bytes) {
  return bytes.size() > 8 && bytes.substr(4, 5) == std::string_view("\0\0\0\0{", 5);
}

/// Leaves `reader` at the first element. Throws FormatError.
inline NpyHeader read_npy_header(ByteReader& reader) {
  if (reader.remaining() == 0) refuse("the file is empty");
  if (is_safetensors(reader.rest())) {
    refuse(
        "this is a safetensors file; load it with safetensors.torch.load_file, and write each "
        "tensor with numpy.save(path, tensor.float().numpy())");
  }
  const std::string_view start =
      reader.take(std::min(reader.remaining(), length(npy_signature)), "the signature");
  if (starts_with(start, "PK")) {
    refuse("this is a zip archive, such as .npz or .pt; write each array with numpy.save");
  }
  if (!starts_with(npy_signature, start)) {
    refuse("not a .npy file: it starts with ", quote(start), ", not ", quote(npy_signature));
  }
  const int major = reader.number<std::uint8_t>("the version");
  const int minor = reader.number<std::uint8_t>("the version");
  if (major < 1 || major > 3 || minor != 0) {
    refuse("the format version is ", major, ".", minor, "; it must be 1.0, 2.0 or 3.0");
  }
  // Version 3 differs from 2 only in the encoding of field names, which plain arrays lack.
  const Index size = major == 1 ? reader.number<std::uint16_t>("the header's length")
                                : reader.number<std::uint32_t>("the header's length");
  return NpyDictionary(reader.take(size, "the header")).parse();
}

/// Version 1.0, padded so that the elements start at a multiple of 64 bytes.
inline std::string format_npy_header(const NpyHeader& header) {
  std::string literal = text("{'descr': '", header.descr,
                             "', 'fortran_order': ", header.fortran_order ? "True" : "False",
                             ", 'shape': ", python_tuple(header.shape), ", }");
  const std::size_t before = npy_signature.size() + 4;
  literal.append(63 - (before + literal.size()) % 64, ' ').push_back('\n');
  const std::string version_and_size{1, 0, static_cast<char>(literal.size() % 256),
                                     static_cast<char>(literal.size() / 256)};
  return text(npy_signature, version_and_size, literal);
}

}  // namespace example::detail
