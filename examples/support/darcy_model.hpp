// The neural operator of examples/darcy/network.py, in which every cell of a field attends to all.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>
#include <vector>

#include "bounded_heads.hpp"
#include "darcy_weights.hpp"
#include "fastrope/attention/batched.hpp"
#include "timing.hpp"

namespace example {

/// The unit square, cut into cells that are numbered row by row.
struct Grid {
  Index rows = 0;
  Index columns = 0;

  Index cells() const { return rows * columns; }
};

/// The call that a layer made.
struct GridAttention {
  AttentionArrays arrays;
  fastrope::Options options;
  std::vector<fastrope::Report> reports{};
  double seconds = 0;
};

/// Activations have a cell in each column. Only attention takes all cells at once; the rest goes a
/// block at a time, to save memory.
class DarcyModel {
 public:
  static constexpr double low_permeability = 3;
  static constexpr double high_permeability = 12;

  /// Called after each layer's attention, with the table of its bias.
  using Observer = std::function<void(const GridAttention&, const Eigen::MatrixXd& table)>;

  /// Takes `tolerance`, `method`, `threads` and `progress` from the options.
  DarcyModel(DarcyWeights weights, Grid grid, fastrope::Options options)
      : weights_(std::move(weights)), grid_(grid), options_(std::move(options)) {
    options_.scale = logit_bound;
  }

  /// The pressure in each cell, given the permeability of each.
  std::vector<float> predict(const std::vector<double>& field, const Observer& observe) const {
    Matrix x(weights_.width(), grid_.cells());
    for_each_block(x.cols(), [&](Index first, Index count) {
      Matrix inputs(3, count);
      for (Index j = 0; j < count; ++j) {
        inputs(0, j) = field[to_size(first + j)] == high_permeability ? 1.F : -1.F;
        inputs.col(j).tail<2>() = centre_of(first + j);
      }
      x.middleCols(first, count) = apply(weights_.lift, inputs);
    });
    for (std::size_t layer = 0; layer < weights_.layers.size(); ++layer) {
      const Eigen::MatrixXd table = bias_table(weights_.layers[layer]);
      const GridAttention call = attend(layer, x, table);
      observe(call, table);
      finish_layer(weights_.layers[layer], call.arrays.output, x);
    }
    const Matrix outputs = apply(weights_.project, x);
    std::vector<float> pressures(to_size(x.cols()));
    for (Index cell = 0; cell < x.cols(); ++cell) {
      const float zero_on_boundary = (1 - centre_of(cell).array().square()).prod();
      pressures[to_size(cell)] = pressure_unit * zero_on_boundary * outputs(0, cell);
    }
    return pressures;
  }

 private:
  using Matrix = Eigen::MatrixXf;
  using Layer = DarcyWeights::Layer;
  static constexpr double logit_bound = 2;
  static constexpr float pressure_unit = 0.01F;

  /// What fastrope.layers.GridAttention does, up to its last projection.
  GridAttention attend(std::size_t number, const Matrix& x, const Eigen::MatrixXd& table) const {
    const Layer& layer = weights_.layers[number];
    const Index heads = weights_.heads();
    GridAttention call{
        arrays_for_heads(x.cols(), heads, layer.query.rows() / heads, layer.value.rows() / heads),
        options_};
    AttentionArrays& a = call.arrays;
    for_each_block(x.cols(), [&](Index first, Index count) {
      const Matrix seen = normalised(x.middleCols(first, count));
      store_bounded(layer.query * seen, layer.key * seen, layer.value * seen, first, a);
    });

    fastrope::Options options = options_;
    options.lag_bias = fastrope::LagBias::on_grid({grid_.rows, grid_.columns}, table);
    options.progress = [&](double share) {
      const auto layers = static_cast<double>(weights_.layers.size());
      return !options_.progress ||
             options_.progress((static_cast<double>(number) + share) / layers);
    };
    call.seconds = time_of([&] {
      call.reports = fastrope::batched_rope_attention(
                         a.Q.view(a.layout), a.K.view(a.layout), a.V.view(a.layout),
                         a.output.writable_view(a.layout), fastrope::Rotary::none(), options)
                         .reports;
    });
    return call;
  }

  /// A row for each offset of a query from a key, from (1 − rows, 1 − columns) on, row by row.
  Eigen::MatrixXd bias_table(const Layer& layer) const {
    const Index across = 2 * grid_.columns - 1;
    Eigen::MatrixXd table((2 * grid_.rows - 1) * across, weights_.heads());
    const Eigen::VectorXf slopes = layer.log_slopes.array().exp();
    for_each_block(table.rows(), [&](Index first, Index count) {
      Matrix offsets(3, count);  // down, across, and the distance
      for (Index j = 0; j < count; ++j) {
        offsets(0, j) = ratio((first + j) / across + 1 - grid_.rows, grid_.rows);
        offsets(1, j) = ratio((first + j) % across + 1 - grid_.columns, grid_.columns);
        offsets(2, j) = offsets.col(j).head<2>().norm();
      }
      const Matrix hidden = apply(layer.bias_hidden, offsets).cwiseMax(0.F);
      Matrix biases = layer.bias_output * hidden;
      for (Index j = 0; j < count; ++j) biases.col(j) -= offsets(2, j) * slopes;
      table.middleRows(first, count) = biases.transpose().cast<double>();
    });
    return table;
  }

  /// Adds the heads' output and the feed-forward part to x.
  static void finish_layer(const Layer& layer, const NpyArray& heads, Matrix& x) {
    for_each_block(x.cols(), [&](Index first, Index count) {
      const Matrix mixed = token_columns(heads).middleCols(first, count);
      x.middleCols(first, count) += Matrix(layer.output * mixed);
      const Matrix seen = normalised(x.middleCols(first, count));
      const Eigen::ArrayXXf gate = apply(layer.gate, seen);
      const Matrix hidden = gate / (1 + (-gate).exp()) * apply(layer.up, seen).array();
      x.middleCols(first, count) += Matrix(layer.down * hidden);
    });
  }

  /// Both coordinates lie in (−1, 1).
  Eigen::Vector2f centre_of(Index cell) const {
    return {ratio(2 * (cell / grid_.columns) + 1, grid_.rows) - 1,
            ratio(2 * (cell % grid_.columns) + 1, grid_.columns) - 1};
  }

  static float ratio(Index a, Index b) { return static_cast<float>(a) / static_cast<float>(b); }

  static void for_each_block(Index all, const std::function<void(Index first, Index count)>& work) {
    constexpr Index block = 256;
    for (Index first = 0; first < all; first += block) work(first, std::min(block, all - first));
  }

  static Matrix apply(const DarcyWeights::Affine& map, const Matrix& x) {
    Matrix y = map.weight * x;
    y.colwise() += map.bias;
    return y;
  }

  /// Each column gets the mean 0 and the variance 1.
  static Matrix normalised(Matrix x) {
    for (Index j = 0; j < x.cols(); ++j) x.col(j).array() -= x.col(j).mean();
    return with_unit_mean_square(std::move(x));
  }

  DarcyWeights weights_;
  Grid grid_;
  fastrope::Options options_;
};

}  // namespace example
