// Floating-point arrays in numpy's .npy format: reading them, writing them and viewing them.
#pragma once

#include <Eigen/Core>
#include <string>
#include <variant>
#include <vector>

#include "fastrope/core/view.hpp"
#include "files.hpp"
#include "npy_header.hpp"

namespace example {

/// An aggregate. `elements` holds as many numbers as the product of `shape`, in the host's byte
/// order, with the last axis fastest, or the first if `fortran_order`.
struct NpyArray {
  std::vector<Index> shape;
  std::variant<std::vector<Eigen::half>, std::vector<float>, std::vector<double>> elements;
  bool fortran_order = false;

  /// 2, 4 or 8.
  Index element_bytes() const { return Index{2} << elements.index(); }

  /// The step between neighbours along each axis, in elements.
  std::vector<Index> strides() const {
    std::vector<Index> steps(shape.size());
    Index step = 1;
    for (std::size_t i = 0; i < shape.size(); ++i) {
      const std::size_t axis = fortran_order ? i : shape.size() - 1 - i;
      steps[axis] = step;
      step = fastrope::detail::wrapping_product(step, shape[axis]);  // Wraps only if empty.
    }
    return steps;
  }

  Index size() const {
    return std::visit([](const auto& all) { return length(all); }, elements);
  }

  /// The element at `place` in memory.
  double element(Index place) const {
    return std::visit([&](const auto& all) { return static_cast<double>(all[to_size(place)]); },
                      elements);
  }

  /// A copy of the elements with the last axis fastest, whatever their order in the file.
  std::vector<double> values() const {
    const std::vector<Index> steps = strides();
    std::vector<double> ordered(to_size(size()));
    for (Index at = 0; at < length(ordered); ++at) {
      Index place = 0;
      Index rest = at;
      for (std::size_t axis = shape.size(); axis-- > 0; rest /= shape[axis]) {
        place += rest % shape[axis] * steps[axis];
      }
      ordered[to_size(at)] = element(place);
    }
    return ordered;
  }

  /// The axes as (token, coordinate), (head, token, coordinate) or (batch, head, token,
  /// coordinate); Layout::tokens_first swaps head and token. Throws FormatError for other ranks.
  fastrope::ConstTensorView view(fastrope::Layout layout = fastrope::Layout::heads_first) const& {
    return view_as<fastrope::ConstTensorView>(*this, layout);
  }
  void view(fastrope::Layout layout = fastrope::Layout::heads_first) const&& = delete;

  fastrope::TensorView writable_view(fastrope::Layout layout = fastrope::Layout::heads_first) & {
    return view_as<fastrope::TensorView>(*this, layout);
  }

 private:
  template <class View, class Array>
  static View view_as(Array& array, fastrope::Layout layout) {
    std::vector<Index> extents = array.shape;
    std::vector<Index> steps = array.strides();
    if (extents.size() < 2 || extents.size() > 4) {
      refuse("the shape is ", python_tuple(extents), "; it must have 2, 3 or 4 axes");
    }
    const std::size_t head = layout == fastrope::Layout::tokens_first && steps.size() > 2 ? 2 : 1;
    const std::size_t token = 3 - head;
    extents.insert(extents.begin(), 4 - extents.size(), 1);
    steps.insert(steps.begin(), 4 - steps.size(), 0);
    const fastrope::Shape four{extents[0], extents[head], extents[token], extents[3]};
    const fastrope::Strides apart{steps[0], steps[head], steps[token], steps[3]};
    return std::visit([&](auto& all) { return View(all.data(), four, apart); }, array.elements);
  }
};

/// Reads float16, float32 and float64 in either byte order, from format versions 1.0 to 3.0.
/// Allocates no more than `bytes` holds. Throws FormatError with the cause for anything else.
inline NpyArray parse_npy(std::string_view bytes) {
  ByteReader reader(bytes);
  const detail::NpyHeader header = detail::read_npy_header(reader);
  const bool big_endian = starts_with(header.descr, ">");
  const std::string type =
      big_endian || starts_with(header.descr, "<") ? header.descr.substr(1) : "";
  const std::string what = text("an array of shape ", python_tuple(header.shape));
  NpyArray array{header.shape, {}, header.fortran_order};
  if (type == "f2") {
    array.elements = reader.array<Eigen::half>(header.shape, what, big_endian);
  } else if (type == "f4") {
    array.elements = reader.array<float>(header.shape, what, big_endian);
  } else if (type == "f8") {
    array.elements = reader.array<double>(header.shape, what, big_endian);
  } else if (header.descr == "bfloat16" || header.descr.find("V2") == 1) {
    refuse(
        "the element type is ", quote(header.descr),
        ", which is how numpy stores bfloat16; save a.astype('float32') or tensor.float().numpy()");
  } else {
    refuse("the element type is ", quote(header.descr),
           "; it must be f2, f4 or f8 after < or >, as from a.astype('float32')");
  }
  if (reader.remaining() > 0) {
    refuse(reader.remaining(), " bytes follow ", what, "; the file must hold one array alone");
  }
  return array;
}

/// Throws as read_file and parse_npy, with the path in the message.
inline NpyArray read_npy(const std::string& path) {
  return parse_file(path, parse_npy);
}

/// Replaces `path` whole or not at all. Throws as OutputFile.
inline void write_npy(const std::string& path, const NpyArray& array) {
  const std::string descr = text(host_is_big_endian ? ">f" : "<f", array.element_bytes());
  const auto bytes_of = [](const auto& all) {
    return std::string_view(reinterpret_cast<const char*>(all.data()), all.size() * sizeof all[0]);
  };
  OutputFile file(path);
  file.write(detail::format_npy_header({descr, array.fortran_order, array.shape}));
  file.write(std::visit(bytes_of, array.elements));
  file.commit();
}

}  // namespace example
