// What the parts of fastrope._core share: how arrays, weights and reports cross to and from Python.
//
// The module is private. The Python layer checks types and words their errors, and passes every
// argument by position.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <Eigen/Core>
#include <array>
#include <cstdint>
#include <vector>

#include "fastrope/core/report.hpp"
#include "fastrope/core/view.hpp"
#include "fastrope/position/weights_ref.hpp"

namespace fastrope::python {

namespace nb = nanobind;

/// The tuple that _arrays.py makes of an array: (address, element type, shape, strides, owner).
using View = nb::tuple;
/// (how many, whether they are PyTorch's)
using Threads = nb::tuple;
using Numbers = nb::ndarray<const double, nb::ndim<1>, nb::c_contig>;
using Indices = nb::ndarray<const Index, nb::ndim<1>, nb::c_contig>;
using Table = RelativeWeights<double>;

void bind_attention(nb::module_& module);
void bind_short_path(nb::module_& module);
void bind_stream(nb::module_& module);
void bind_toeplitz(nb::module_& module);
void bind_weights(nb::module_& module);

/// Up to four numbers, with `missing` in place of the leading ones that are not given.
inline std::array<Index, 4> four_axes(nb::handle given, Index missing) {
  const auto numbers = nb::borrow<nb::tuple>(given);
  std::array<Index, 4> axes{missing, missing, missing, missing};
  std::size_t at = axes.size() - numbers.size();
  for (const nb::handle number : numbers) axes.at(at++) = nb::cast<Index>(number);
  return axes;
}

inline TensorView to_view(const View& view) {
  const std::array<Index, 4> shape = four_axes(view[2], 1);
  const std::array<Index, 4> strides = four_axes(view[3], 0);
  return {PyLong_AsVoidPtr(nb::handle(view[0]).ptr()),
          static_cast<ElementType>(nb::cast<int>(view[1])),
          Shape{shape[0], shape[1], shape[2], shape[3]},
          Strides{strides[0], strides[1], strides[2], strides[3]}};
}

/// The one head of a view that holds `Scalar`, with a token in each row.
template <class Scalar>
auto to_matrix(const TensorView& view) {
  using Matrix = Eigen::Matrix<Scalar, Eigen::Dynamic, Eigen::Dynamic>;
  using Stride = Eigen::Stride<Eigen::Dynamic, Eigen::Dynamic>;
  return Eigen::Map<Matrix, Eigen::Unaligned, Stride>(
      static_cast<Scalar*>(view.data()), view.shape().tokens, view.shape().coordinates,
      Stride(view.strides().coordinate, view.strides().token));
}

inline std::vector<Index> to_vector(const Indices& indices) {
  return {indices.data(), indices.data() + indices.size()};
}

inline WeightsRef to_weights(nb::handle weights) {
  if (nb::isinstance<Rotary>(weights)) return nb::cast<const Rotary&>(weights);
  return nb::cast<const Table&>(weights);
}

/// The fields of the Python class Report, in its order.
inline nb::tuple to_fields(const Report& report) {
  return nb::make_tuple(to_string(report.method), report.reason.c_str(), report.error_bound,
                        report.rounding_bound, report.logit_bound, report.kept_share, report.degree,
                        report.terms, report.exact_rows, report.exact_keys,
                        to_string(report.instruction_set));
}

/// `work` must touch no Python object.
template <class Work>
auto without_gil(const Work& work) {
  const nb::gil_scoped_release released;
  return work();
}

}  // namespace fastrope::python
