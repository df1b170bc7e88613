// The weights of the neural operator for Darcy flow, from the .npy files that scripts/darcy writes.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <string>
#include <utility>
#include <vector>

#include "npy.hpp"

namespace example {

/// The names are those of examples/darcy/network.py, and matrices are (outputs, inputs).
struct DarcyWeights {
  struct Affine {
    Eigen::MatrixXf weight;
    Eigen::VectorXf bias;
  };

  struct Layer {
    Eigen::MatrixXf query, key, value, output;
    Affine bias_hidden;
    Eigen::MatrixXf bias_output;
    Eigen::VectorXf log_slopes;
    Affine gate, up;
    Eigen::MatrixXf down;
  };

  Affine lift;
  std::vector<Layer> layers;
  Affine project;

  Index width() const { return lift.weight.rows(); }
  Index heads() const { return layers.front().log_slopes.size(); }
};

namespace detail {

/// One file. Its first axis is the layer if it belongs to the layers.
class WeightFile {
 public:
  static constexpr Index any = -1;

  /// `wanted` has each axis's extent, or `any`. Throws as read_npy, and FormatError for another
  /// shape or an entry that is not a finite float.
  WeightFile(const std::string& folder, const std::string& name, const std::vector<Index>& wanted)
      : path_(folder + "/" + name + ".npy") {
    const NpyArray array = read_npy(path_);
    shape_ = array.shape;
    if (shape_.size() != wanted.size()) reject(text("have ", wanted.size(), " axes"));
    for (std::size_t axis = 0; axis < wanted.size(); ++axis) {
      if (shape_[axis] == 0) reject("not be empty");
      if (wanted[axis] != any && shape_[axis] != wanted[axis]) {
        reject(text("have ", wanted[axis], " on axis ", axis));
      }
    }
    for (const double value : array.values()) {
      if (!(std::abs(value) <= Eigen::NumTraits<float>::highest())) {
        refuse(path_, ": entry ", values_.size(), " is ", value, "; it must be a finite float");
      }
      values_.push_back(static_cast<float>(value));
    }
  }

  Index extent(std::size_t axis) const { return shape_[axis]; }

  void require_multiple(std::size_t axis, Index heads) const {
    if (shape_[axis] % heads != 0) {
      reject(text("have a multiple of the ", heads, " heads on axis ", axis));
    }
  }

  /// The last two axes.
  Eigen::MatrixXf matrix(Index layer = 0) const {
    const Index rows = shape_[shape_.size() - 2];
    const Index columns = shape_.back();
    const float* const first = values_.data() + layer * rows * columns;
    return Eigen::Map<const Eigen::MatrixXf>(first, columns, rows).transpose();
  }

  /// The last axis.
  Eigen::VectorXf vector(Index layer = 0) const {
    return Eigen::Map<const Eigen::VectorXf>(values_.data() + layer * shape_.back(), shape_.back());
  }

 private:
  [[noreturn]] void reject(const std::string& rule) const {
    refuse(path_, ": the shape is ", python_tuple(shape_), "; it must ", rule);
  }

  std::string path_;
  std::vector<Index> shape_;
  std::vector<float> values_;
};

}  // namespace detail

/// The sizes follow from the shapes. Throws with the name of a file that is missing or malformed,
/// or that does not fit the others.
inline DarcyWeights read_darcy_weights(const std::string& folder) {
  using File = detail::WeightFile;
  constexpr Index any = File::any;
  const File lift(folder, "lift.weight", {any, 3});
  const File log_slopes(folder, "layers.attention.log_slopes", {any, any});
  const Index width = lift.extent(0);
  const Index layers = log_slopes.extent(0);
  const Index heads = log_slopes.extent(1);
  const auto of_layers = [&](const std::string& name, std::vector<Index> shape) {
    shape.insert(shape.begin(), layers);
    return File(folder, "layers." + name, shape);
  };

  const File query = of_layers("attention.query.weight", {any, width});
  const File value = of_layers("attention.value.weight", {any, width});
  query.require_multiple(1, heads);
  value.require_multiple(1, heads);
  const File key = of_layers("attention.key.weight", {query.extent(1), width});
  const File output = of_layers("attention.output.weight", {width, value.extent(1)});
  const File hidden = of_layers("attention.bias_network.0.weight", {any, 3});
  const File hidden_bias = of_layers("attention.bias_network.0.bias", {hidden.extent(1)});
  const File bias_output = of_layers("attention.bias_network.2.weight", {heads, hidden.extent(1)});
  const File gate = of_layers("gate.weight", {any, width});
  const File gate_bias = of_layers("gate.bias", {gate.extent(1)});
  const File up = of_layers("up.weight", {gate.extent(1), width});
  const File up_bias = of_layers("up.bias", {gate.extent(1)});
  const File down = of_layers("down.weight", {width, gate.extent(1)});

  DarcyWeights weights;
  weights.lift.weight = lift.matrix();
  weights.lift.bias = File(folder, "lift.bias", {width}).vector();
  weights.project.weight = File(folder, "project.weight", {1, width}).matrix();
  weights.project.bias = File(folder, "project.bias", {1}).vector();
  for (Index at = 0; at < layers; ++at) {
    weights.layers.push_back({query.matrix(at),
                              key.matrix(at),
                              value.matrix(at),
                              output.matrix(at),
                              {hidden.matrix(at), hidden_bias.vector(at)},
                              bias_output.matrix(at),
                              log_slopes.vector(at),
                              {gate.matrix(at), gate_bias.vector(at)},
                              {up.matrix(at), up_bias.vector(at)},
                              down.matrix(at)});
  }
  return weights;
}

}  // namespace example
