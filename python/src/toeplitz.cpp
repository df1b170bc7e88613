// Binds the product of a Toeplitz matrix. Its views all hold float, or all hold double.
#include "fastrope/operators/toeplitz.hpp"

#include "binding.hpp"

namespace fastrope::python {
namespace {

template <class Scalar>
void multiply(const TensorView& column, const TensorView& row, const TensorView& x,
              const TensorView& y) {
  const Toeplitz<Scalar> matrix(to_matrix<Scalar>(column).row(0), to_matrix<Scalar>(row).row(0));
  to_matrix<Scalar>(y) = matrix * to_matrix<Scalar>(x);
}

}  // namespace

void bind_toeplitz(nb::module_& module) {
  module.def("toeplitz_product",
             [](const View& column, const View& row, const View& in, const View& out) {
               const TensorView first_column = to_view(column), first_row = to_view(row);
               const TensorView x = to_view(in), y = to_view(out);
               const bool in_double = x.element_type() == ElementType::float64;
               const nb::gil_scoped_release released;
               (in_double ? multiply<double> : multiply<float>)(first_column, first_row, x, y);
             });
}

}  // namespace fastrope::python
