// darcy: the pressure of Darcy flow through a field, from the operator that scripts/darcy trains.
// support/darcy_model.hpp holds the model; this file reads the field and checks the attention.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <fastrope/fastrope.hpp>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "support/command_line.hpp"
#include "support/darcy_model.hpp"
#include "support/progress_bar.hpp"
#include "support/row_check.hpp"
#include "support/timing.hpp"

namespace {

using example::DarcyModel;
using example::Grid;
using example::GridAttention;
using example::Index;
using example::length;
using example::refuse;
using example::time_of;
using example::to_size;

constexpr const char* darcy_usage = R"(Usage: darcy [options] WEIGHTS FIELD.npy OUTPUT.npy

Predicts the pressure u of -div(a grad u) = 1 on the unit square, with u = 0 on
the boundary. FIELD has the permeability a, which is 3 or 12, on any number of
rows and columns. WEIGHTS is a folder such as examples/darcy/weights. Every cell
attends to every other, in almost linear time. Exits with 2 for a bad command
line and 1 for any other failure, an error past its bound included.
)";

struct DarcySettings {
  fastrope::Options options;
  std::optional<std::string> solution;
  Index checked_rows = 16;
};

std::vector<example::Option> darcy_options(DarcySettings& s) {
  using fastrope::Method;
  using Value = const example::Value&;
  return {
      {"--tolerance", "X", "largest error in a head's output; 0 is exact [0.1]",
       [&](Value v) {
         s.options.tolerance = v.real();
         if (s.options.tolerance < 0) v.reject("0 or more");
       }},
      {"--method", "M", "automatic, tiled or fft [automatic]",
       [&](Value v) {
         s.options.method = v.choice<Method>(
             {{"automatic", Method::automatic}, {"tiled", Method::tiled}, {"fft", Method::fft}});
       }},
      {"--solution", "FILE", "the true pressure, to print the prediction's relative error",
       [&](Value v) { s.solution = v.given; }},
      {"--check", "N", "rows of each head to compute again exactly, in double [16]",
       [&](Value v) { s.checked_rows = v.integer(1, fastrope::limits::tokens); }},
      example::threads_option(s.options.threads),
  };
}

/// A number for each cell, row by row.
struct Field {
  Grid grid;
  std::vector<double> values;
};

/// `is_allowed` tests each entry, and `rule` says in words what it allows.
Field read_field(const std::string& path, bool (*is_allowed)(double), const char* rule) {
  const example::NpyArray array = example::read_npy(path);
  if (array.shape.size() != 2 || array.size() == 0) {
    refuse(path, ": the shape is ", example::python_tuple(array.shape),
           "; it must be (rows, columns), with at least one of each");
  }
  Field field{{array.shape[0], array.shape[1]}, array.values()};
  for (Index cell = 0; cell < length(field.values); ++cell) {
    const double value = field.values[to_size(cell)];
    if (is_allowed(value)) continue;
    refuse(path, ": the entry in row ", cell / field.grid.columns, " and column ",
           cell % field.grid.columns, " is ", value, "; it must be ", rule);
  }
  return field;
}

Field read_permeability(const std::string& path) {
  const auto is_known = [](double a) {
    return a == DarcyModel::low_permeability || a == DarcyModel::high_permeability;
  };
  return read_field(path, is_known, "3 or 12, as the model has seen no other permeability");
}

Field read_solution(const std::string& path, const Grid& grid) {
  const auto is_pressure = [](double u) { return u > 0 && u < 1; };
  Field solution = read_field(path, is_pressure, "in (0, 1), as every pressure of this flow is");
  if (solution.grid.rows != grid.rows || solution.grid.columns != grid.columns) {
    refuse(path, ": the shape is (", solution.grid.rows, ", ", solution.grid.columns,
           "); it must be the field's, (", grid.rows, ", ", grid.columns, ")");
  }
  return solution;
}

/// Each head's largest error in these rows. The reference does not use LagBias: it gets the biases
/// of one query at a time as a mask.
std::vector<double> attention_errors(const GridAttention& call, const Eigen::MatrixXd& table,
                                     const Grid& grid, const std::vector<Index>& rows) {
  Eigen::MatrixXd biases(grid.cells(), table.cols());
  const auto set_mask = [&](Index query, fastrope::Options& options) {
    const Index across = 2 * grid.columns - 1;
    for (Index row = 0; row < grid.rows; ++row) {
      // Along a row of keys the offset falls, so their biases are a piece of the table, reversed.
      const Index down = query / grid.columns - row + grid.rows - 1;
      biases.middleRows(row * grid.columns, grid.columns) =
          table.middleRows(down * across + query % grid.columns, grid.columns).colwise().reverse();
    }
    options.additive_mask = fastrope::ConstTensorView(
        biases.data(), {1, table.cols(), 1, grid.cells()}, fastrope::Layout::heads_first);
  };
  fastrope::Options exact;
  exact.scale = call.options.scale;
  exact.threads = call.options.threads;
  return example::measure_errors(call.arrays, fastrope::Rotary::none(), exact, rows,
                                 fastrope::Method::tiled, set_mask);
}

/// How far the mean of a head's values is from its output, in these rows.
double averaging_error(const example::AttentionArrays& a, Index head,
                       const std::vector<Index>& rows) {
  const Index size = a.V.shape[2];
  const auto values = example::token_columns(a.V).middleRows(head * size, size);
  const auto output = example::token_columns(a.output).middleRows(head * size, size);
  Eigen::VectorXd mean = Eigen::VectorXd::Zero(size);
  for (Index cell = 0; cell < values.cols(); ++cell) mean += values.col(cell).cast<double>();
  mean /= static_cast<double>(values.cols());
  double error = 0;
  for (const Index row : rows) {
    error = std::max(error, (output.col(row).cast<double>() - mean).cwiseAbs().maxCoeff());
  }
  return error;
}

/// Prints a line for each head, and sums the layers' times.
struct GridHeadTable {
  Grid grid;
  std::vector<Index> rows;
  int layers = 0;
  double seconds = 0;
  bool within_bounds = true;

  void add(const GridAttention& call, const Eigen::MatrixXd& table) {
    const std::vector<double> errors = attention_errors(call, table, grid, rows);
    if (layers == 0) {
      std::puts("layer  head  method  degree  terms  exact rows  bound    error    averaging");
    }
    for (std::size_t head = 0; head < errors.size(); ++head) {
      const fastrope::Report& report = call.reports[head];
      const double bound = std::max(report.error_bound, report.rounding_bound);
      std::printf("%5d  %4zu  %-6s  %6d  %5td  %10td  %.1e  %.1e  %.1e\n", layers, head,
                  to_string(report.method), report.degree, report.terms, report.exact_rows, bound,
                  errors[head], averaging_error(call.arrays, static_cast<Index>(head), rows));
      within_bounds = within_bounds && errors[head] <= bound;
    }
    example::flush_standard_output();
    seconds += call.seconds;
    ++layers;
  }
};

/// The L2 norm of the difference over that of the solution.
double relative_error(const std::vector<float>& found, const std::vector<double>& solution) {
  const Eigen::Map<const Eigen::VectorXf> prediction(found.data(), length(found));
  const Eigen::Map<const Eigen::VectorXd> truth(solution.data(), length(solution));
  return (prediction.cast<double>() - truth).norm() / truth.norm();
}

void predict_pressure(const example::Words& paths, DarcySettings settings) {
  if (paths.size() != 3) {
    refuse<example::UsageError>("expected 3 paths (the weights, the field and the output) and got ",
                                paths.size());
  }
  example::DarcyWeights weights = example::read_darcy_weights(paths[0]);
  const Field field = read_permeability(paths[1]);
  const Grid grid = field.grid;
  const Field solution = settings.solution ? read_solution(*settings.solution, grid) : Field{};
  example::OutputFile::probe(paths[2]);

  const example::ProgressBar bar("predicting");
  settings.options.progress = bar;
  Eigen::setNbThreads(1);  // Its products are too small to share.
  const DarcyModel model(std::move(weights), grid, settings.options);
  GridHeadTable heads{grid, example::sample_rows(grid.cells(), settings.checked_rows)};
  double checking = 0;
  const auto observe = [&](const GridAttention& call, const Eigen::MatrixXd& table) {
    bar(1);  // Erases it, to make room for the lines.
    checking += time_of([&] { heads.add(call, table); });
  };
  std::vector<float> pressures;
  const double total = time_of([&] { pressures = model.predict(field.values, observe); });
  if (!heads.within_bounds) refuse<std::runtime_error>("an error is past its bound");
  if (!std::all_of(pressures.begin(), pressures.end(), [](float u) { return std::isfinite(u); })) {
    refuse<std::runtime_error>("the weights in ", paths[0], " make the prediction overflow");
  }

  std::printf(
      "\nerror and averaging: how far the output and plain averaging are off, on %zu rows\n\n",
      heads.rows.size());
  std::printf("cells           %td x %td\n", grid.rows, grid.columns);
  if (settings.solution) {
    std::printf("relative error  %.3g\n", relative_error(pressures, solution.values));
  }
  std::printf("attention       %.3g s\n", heads.seconds);
  std::printf("other parts     %.3g s\n", total - heads.seconds - checking);
  example::write_npy(paths[2], {{grid.rows, grid.columns}, std::move(pressures)});
}

}  // namespace

int main(int argc, char** argv) {
  DarcySettings settings;
  settings.options.tolerance = 0.1;
  const example::Command command{
      "darcy", darcy_usage, darcy_options(settings),
      [&](const example::Words& paths) { predict_pressure(paths, settings); }};
  return command.execute({argv + 1, argv + argc});
}
