// Binds the position weights, their scalings and the biases by lag.
#include <nanobind/eigen/dense.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

#include <optional>
#include <utility>
#include <vector>

#include "binding.hpp"
#include "fastrope/core/lag_bias.hpp"
#include "fastrope/position/axes.hpp"
#include "fastrope/position/ready_made.hpp"
#include "fastrope/position/scaling.hpp"

namespace fastrope::python {
namespace {

using Matrix = const nb::DRef<const Eigen::MatrixXd>&;

void bind_rotary(nb::module_& module) {
  nb::class_<Rotary>(module, "Rotary")
      .def("starting_at", &Rotary::starting_at)
      .def("with_axes", &Rotary::with_axes)
      .def("with_sections", with_sections)
      .def("with_interleaved_sections", with_interleaved_sections)
      .def("axes", &Rotary::axes)
      .def("fields", [](const Rotary& rope) {
        return nb::make_tuple(static_cast<int>(rope.pairing()), rope.base(), rope.frequencies(),
                              rope.attention_factor(), rope.first_coordinate(), rope.axes(),
                              rope.pair_axes());
      });
  module.def("rotary", [](Index size, int pairing, double base) {
    return Rotary(size, static_cast<Pairing>(pairing), base);
  });
  module.def("from_frequencies", [](std::vector<double> frequencies, int pairing, double factor) {
    return Rotary::from_frequencies(std::move(frequencies), static_cast<Pairing>(pairing), factor);
  });
  module.def("axial_rotary", [](Index size, int pairing, Index axes, double base) {
    return axial_rotary(size, static_cast<Pairing>(pairing), axes, base);
  });
}

/// Takes the members of `Scaling` in their order.
template <class Scaling, class... Members>
Rotary scale(const Rotary& rope, Members... members) {
  return scaled(rope, Scaling{std::move(members)...});
}

void bind_scalings(nb::module_& module) {
  using Optional = std::optional<double>;
  using Factors = std::vector<double>;
  module.def("scale_linear", scale<LinearScaling, double>)
      .def("scale_dynamic_ntk", scale<DynamicNtkScaling, double, Index, Index>)
      .def("scale_ntk_alpha", scale<NtkAlphaScaling, double>)
      .def("scale_proportional", scale<ProportionalScaling, double, double>)
      .def("scale_yarn",
           scale<YarnScaling, double, Index, Optional, double, double, double, double, bool>)
      .def("scale_llama3", scale<Llama3Scaling, double, Index, double, double>)
      .def("scale_longrope", scale<LongRopeScaling, double, Index, Index, Factors, Factors,
                                   Optional, Optional, Optional>);
}

void bind_tables(nb::module_& module) {
  nb::class_<Table>(module, "RelativeWeights")
      .def("support", &Table::support)
      .def("table", &Table::table, nb::rv_policy::reference_internal,
           nb::call_guard<nb::gil_scoped_release>());
  module.def("relative_weights", [](Index d, Support support, Index first_lag, Matrix table) {
    return Table(d, std::move(support), first_lag, table);
  });
  module.def("rotary_weights", rotary_weights<double>)
      .def("rerope_weights", rerope_weights<double>)
      .def("leaky_rerope_weights", leaky_rerope_weights<double>)
      .def("xpos_weights", xpos_weights<double>);
}

void bind_biases(nb::module_& module) {
  nb::class_<LagBias>(module, "LagBias").def("at", &LagBias::operator());
  module.def("lag_bias", [](Index first_lag, Matrix table) { return LagBias(first_lag, table); });
  module.def("on_grid", [](const std::vector<Index>& extents, Matrix table) {
    return LagBias::on_grid(extents, table);
  });
  module.def("alibi", LagBias::alibi).def("alibi_with_slopes", LagBias::alibi_with_slopes);
  module.def("t5", [](bool bidirectional, Index max_distance, Matrix buckets) {
    return LagBias::t5(buckets, bidirectional, max_distance);
  });
}

}  // namespace

void bind_weights(nb::module_& module) {
  bind_rotary(module);
  bind_scalings(module);
  bind_tables(module);
  bind_biases(module);
}

}  // namespace fastrope::python
