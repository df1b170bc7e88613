// A bias on a grid: what it costs the exact kernel, and fft on a million cells.
#include <cmath>

#include "measure.hpp"

namespace bench {
namespace grid {

using fastrope::LagBias, fastrope::Options, fastrope::Rotary;

/// One head on height × width cells. Q and K are unit vectors and the scale is 2, so logits fill
/// ±2. V is the sign of K. The bias falls by 1 in `length` cells, with a ripple on top.
struct Field {
  Field(Index height, Index cells_in_row, double length, Index d = 4, Index dv = 8)
      : width(cells_in_row),
        q(support::Random(1).normal<float>(height * width, d).rowwise().normalized()),
        k(support::Random(2).normal<float>(height * width, d).rowwise().normalized()),
        v(k.replicate(1, dv / d).array().sign()) {
    Eigen::VectorXd table((2 * height - 1) * (2 * width - 1));
    for (Index row = 0; row < table.size(); ++row) {
      const Index dy = row / (2 * width - 1) - (height - 1);
      const Index dx = row % (2 * width - 1) - (width - 1);
      table(row) =
          0.5 * std::cos(static_cast<double>(dx - 2 * dy) / length) - std::hypot(dy, dx) / length;
    }
    options.lag_bias = LagBias::on_grid({height, width}, table);
    options.scale = 2;
  }

  fastrope::Result<float> run(Method method, double tolerance = 0) const {
    Options asked = options;
    asked.method = method;
    asked.tolerance = tolerance;
    return rope_attention(q, k, v, Rotary::none(), asked);
  }

  /// Against the definition in double, on a corner, an edge and some inner cells.
  double error_of(const Eigen::MatrixXf& output) const {
    double error = 0;
    for (const Index i : {Index{0}, width / 2, q.rows() / 3, q.rows() / 2 + 77, q.rows() - 1}) {
      Eigen::VectorXd weights(k.rows());
      for (Index j = 0; j < k.rows(); ++j) {
        const Index lag = (i / width - j / width) * (2 * width - 1) + i % width - j % width;
        weights(j) = std::exp(2 * double{q.row(i).dot(k.row(j))} + (*options.lag_bias)(0, lag));
      }
      const Eigen::RowVectorXd row = weights.transpose() * v.cast<double>() / weights.sum();
      error = std::max(error, (row - output.row(i).cast<double>()).cwiseAbs().maxCoeff());
    }
    return error;
  }

  Index width;
  Tokens q;
  Tokens k;
  Tokens v;
  Options options;
};

double exact(Index height, Index width, Index d, benchmark::UserCounters& counters) {
  const Field biased(height, width, 8, d, std::max<Index>(d, 8));
  Field plain = biased;
  plain.options.lag_bias.reset();
  const auto times =
      race({[&] { biased.run(Method::tiled); }, [&] { plain.run(Method::tiled); }}, 0.3);
  counters["time_over_no_bias"] = times[0] / times[1];
  return times[0];
}

/// The time of `tiled` is scaled from 64 rows of the same width, as the whole takes minutes.
double million(double length, benchmark::UserCounters& counters) {
  const Field field(1024, 1024, length);
  fastrope::Result<float> result;
  double time = 0;
  counters["extra_MB"] = extra_megabytes(
      [&] { time = seconds([&] { result = field.run(Method::automatic, 1e-2); }); });
  const Field part(64, 1024, length);
  counters["speedup"] = 256 * seconds([&] { part.run(Method::tiled); }) / time;
  counters["degree"] = result.report.degree;
  counters["exact_rows"] = static_cast<double>(result.report.exact_rows);
  counters["bound"] = result.report.error_bound;
  counters["error"] = field.error_of(result.output);
  return time;
}

double backward(double length, bool with_bias, benchmark::UserCounters& counters) {
  Field field(1024, 1024, length);
  field.options.tolerance = 1e-2;
  field.options.log_sum_exp = true;
  fastrope::GradientRequest request;
  request.lag_bias = with_bias;
  Tokens output = field.v;
  Tokens dq = field.q;
  Tokens dk = field.k;
  Tokens dv = field.v;
  using fastrope::view_of;
  fastrope::BatchResult forward;
  const double forward_time = seconds([&] {
    forward = batched_rope_attention(view_of(field.q), view_of(field.k), view_of(field.v),
                                     view_of(output), Rotary::none(), field.options);
  });
  const double time = seconds([&] {
    const auto gradients = batched_rope_attention_backward(
        view_of(field.q), view_of(field.k), view_of(field.v), view_of(output), forward,
        view_of(field.v), {view_of(dq), view_of(dk), view_of(dv)}, Rotary::none(), field.options,
        request);
    counters["exact_rows"] = static_cast<double>(gradients.reports[0].exact_rows);
  });
  counters["time_over_forward"] = time / forward_time;
  return time;
}

}  // namespace grid

void add_grid_benchmarks() {
  for (const Index d : {4, 32}) {
    for (const Index side : {7, 24, 100}) {
      add("grid/exact/d:" + std::to_string(d) + "/side:" + std::to_string(side),
          [=](auto& counters) { return grid::exact(side, side, d, counters); });
    }
  }
  for (const int length : {1, 4, 16, 64, 256}) {
    const std::string name = "/length:" + std::to_string(length);
    add("grid/million" + name, [=](auto& counters) { return grid::million(length, counters); });
    if (length != 4 && length != 256) continue;
    add("grid/backward" + name,
        [=](auto& counters) { return grid::backward(length, false, counters); });
    add("grid/backward_with_bias" + name,
        [=](auto& counters) { return grid::backward(length, true, counters); });
  }
}

}  // namespace bench
