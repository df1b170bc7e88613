// C functions for library.py: fastrope, two naive attentions, and a read of memory.
// Those that return an int give 0, 1 if a forced method refused or ran out of time, or 2 for any
// other error; compare_message() then has the cause.
#include <Eigen/Core>
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <exception>
#include <string>
#include <type_traits>
#include <variant>
#include <vector>

#include "fastrope/attention/batched.hpp"
#include "fastrope/attention/bound_values.hpp"
#include "fastrope/operators/toeplitz.hpp"

namespace compare {

using fastrope::Index;
using Weights = std::variant<fastrope::Rotary, fastrope::RelativeWeights<double>>;

/// Dense (head, token, coordinate) arrays with dv = d. Mirrors Call in library.py.
struct Call {
  const void* q;
  const void* k;
  const void* v;
  void* output;
  const Weights* weights;
  Index element_bytes, heads, key_heads, m, n, d;
  Index causal, keys_rotated, method, threads;
  double tolerance, time_limit;
  const bool* mask;           ///< m × n, for all heads; or null.
  const float* value_bounds;  ///< key_heads × n; or null.
  double value_bound;         ///< 0 is none.
  Index window;               ///< The keys that a query sees, its own included. 0 is all.
  Index cache_bytes;          ///< Of an element of K and V; element_bytes is for Q and the output.
};

/// Mirrors Report in library.py.
struct Report {
  Index method, degree, terms, exact_rows;
  double error_bound, logit_bound, rounding_bound, kept_share;
  char reason[512];
};

namespace {

using Rows = Eigen::Matrix<float, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

std::string message;

template <class Work>
int guarded(const Work& work) {
  try {
    work();
    return 0;
  } catch (const std::exception& error) {
    message = error.what();
    const bool unavailable = dynamic_cast<const fastrope::MethodUnavailable*>(&error) != nullptr ||
                             dynamic_cast<const fastrope::LimitExceeded*>(&error) != nullptr ||
                             dynamic_cast<const fastrope::Cancelled*>(&error) != nullptr;
    return unavailable ? 1 : 2;
  }
}

fastrope::TensorView view(const void* data, const fastrope::Shape& shape, Index element_bytes) {
  const auto layout = fastrope::Layout::heads_first;
  void* const bytes = const_cast<void*>(data);
  if (element_bytes == 2) return {static_cast<Eigen::half*>(bytes), shape, layout};
  if (element_bytes == 4) return {static_cast<float*>(bytes), shape, layout};
  return {static_cast<double*>(bytes), shape, layout};
}

fastrope::TensorView query_view(const Call& call, const void* data) {
  return view(data, {1, call.heads, call.m, call.d}, call.element_bytes);
}

fastrope::TensorView cache_view(const Call& call, const void* data) {
  return view(data, {1, call.key_heads, call.n, call.d}, call.cache_bytes);
}

template <class Float>
auto bounds_view(const Call& call, Float* bounds) {
  using View =
      std::conditional_t<std::is_const_v<Float>, fastrope::ConstTensorView, fastrope::TensorView>;
  return View(bounds, {1, call.key_heads, call.n, 1}, fastrope::Layout::heads_first);
}

/// Calls `entry` with Q, K, V, the weights and the options, and copies out its reports.
template <class Entry>
int dispatch(const Call& call, Report* reports, const Entry& entry) {
  return guarded([&] {
    using Clock = std::chrono::steady_clock;
    fastrope::Options options;
    options.causal = call.causal != 0;
    options.tolerance = call.tolerance;
    options.method = static_cast<fastrope::Method>(call.method);
    options.threads = static_cast<int>(call.threads);
    options.keys_rotated = call.keys_rotated != 0;
    if (call.window > 0) options.left_window = call.window - 1;
    if (call.mask != nullptr) {
      options.mask = fastrope::ConstTensorView(call.mask, {1, 1, call.m, call.n},
                                               fastrope::Layout::heads_first);
    }
    if (call.value_bound > 0) options.value_bound = call.value_bound;
    if (call.value_bounds != nullptr) options.value_bounds = bounds_view(call, call.value_bounds);
    if (call.time_limit > 0) {
      const auto deadline = Clock::now() + std::chrono::duration<double>(call.time_limit);
      options.progress = [deadline](double done) { return done >= 1 || Clock::now() < deadline; };
    }
    const auto refer = [](const auto& weights) { return fastrope::WeightsRef(weights); };
    for (const fastrope::Report& report :
         entry(query_view(call, call.q), cache_view(call, call.k), cache_view(call, call.v),
               std::visit(refer, *call.weights), options)) {
      *reports = {static_cast<Index>(report.method),
                  report.degree,
                  report.terms,
                  report.exact_rows,
                  report.error_bound,
                  report.logit_bound,
                  report.rounding_bound,
                  report.kept_share,
                  {}};
      std::snprintf(reports->reason, sizeof reports->reason, "%s", report.reason.c_str());
      ++reports;
    }
  });
}

/// One head of a call in float, and its scale.
struct Head {
  Head(const Call& call, Index head)
      : Q(static_cast<const float*>(call.q) + head * call.m * call.d, call.m, call.d),
        K(static_cast<const float*>(call.k) + key_offset(call, head), call.n, call.d),
        V(static_cast<const float*>(call.v) + key_offset(call, head), call.n, call.d),
        output(static_cast<float*>(call.output) + head * call.m * call.d, call.m, call.d),
        scale(1 / std::sqrt(static_cast<float>(call.d))) {}

  static Index key_offset(const Call& call, Index head) {
    return head / (call.heads / call.key_heads) * call.n * call.d;
  }

  Eigen::Map<const Rows> Q, K, V;
  Eigen::Map<Rows> output;
  float scale;
};

Index visible_keys(const Call& call, Index query) {
  return call.causal != 0 ? call.n - call.m + query + 1 : call.n;
}

void attend_by_loops(Head head, Index i, Index keys) {
  std::vector<float> logits(static_cast<std::size_t>(keys));
  float* const x = logits.data();
  for (Index j = 0; j < keys; ++j) {
    float dot = 0;
    for (Index c = 0; c < head.Q.cols(); ++c) dot += head.Q(i, c) * head.K(j, c);
    x[j] = head.scale * dot;
  }
  const float largest = *std::max_element(x, x + keys);
  float sum = 0;
  head.output.row(i).setZero();
  for (Index j = 0; j < keys; ++j) {
    const float weight = std::exp(x[j] - largest);
    sum += weight;
    for (Index c = 0; c < head.V.cols(); ++c) head.output(i, c) += weight * head.V(j, c);
  }
  head.output.row(i) /= sum;
}

template <class Scalar>
void multiply_toeplitz(const void* column, const void* row, const void* x, void* y, Index n) {
  using Vector = Eigen::Matrix<Scalar, Eigen::Dynamic, 1>;
  const auto map = [n](const void* data) {
    return Eigen::Map<const Vector>(static_cast<const Scalar*>(data), n);
  };
  const fastrope::Toeplitz<Scalar> matrix(map(column), map(row));
  Eigen::Map<Vector>(static_cast<Scalar*>(y), n) = matrix * map(x);
}

}  // namespace

extern "C" {

const char* compare_message() {
  return message.c_str();
}

const char* compare_instruction_set() {
  return to_string(fastrope::best_instruction_set());
}

const char* compare_compiler() {
#ifdef __clang__
  return "Clang " __clang_version__;
#else
  return "GCC " __VERSION__;
#endif
}

/// Rotary if `blocks` is null. Else row r of `blocks` holds the 2 × 2 blocks at lag 1 − n + r.
int compare_make_weights(const Call* call, double base, const double* blocks, Weights** weights) {
  return guarded([&] {
    if (blocks == nullptr) {
      *weights = new Weights(fastrope::Rotary(call->d, fastrope::Pairing::interleaved, base));
      return;
    }
    fastrope::Support support;
    for (Index s = 0; s < 2 * call->d; ++s) support.emplace_back(s / 2, s / 4 * 2 + s % 2);
    const Eigen::Map<const Eigen::MatrixXd> table(blocks, 2 * call->d, 2 * call->n - 1);
    *weights = new Weights(
        fastrope::RelativeWeights<double>(call->d, support, 1 - call->n, table.transpose()));
  });
}

void compare_free_weights(const Weights* weights) {
  delete weights;
}

int compare_plan(const Call* call, Report* reports) {
  return dispatch(*call, reports, fastrope::plan_batched_attention);
}

int compare_attention(const Call* call, Report* reports) {
  return dispatch(*call, reports, [&](auto Q, auto K, auto V, auto weights, const auto& options) {
    const fastrope::TensorView output = query_view(*call, call->output);
    return fastrope::batched_rope_attention(Q, K, V, output, weights, options).reports;
  });
}

int compare_bound_values(const Call* call, float* bounds) {
  return guarded(
      [&] { fastrope::bound_values(cache_view(*call, call->v), bounds_view(*call, bounds)); });
}

/// Q and K come rotated, in float.
int compare_naive_loop(const Call* call) {
#pragma omp parallel for schedule(dynamic) num_threads(static_cast <int>(call->threads))
  for (Index row = 0; row < call->heads * call->m; ++row) {
    const Index i = row % call->m;
    attend_by_loops(Head(*call, row / call->m), i, visible_keys(*call, i));
  }
  return 0;
}

/// The same as softmax(QKᵀ) · V, with a head to a thread.
int compare_naive_products(const Call* call) {
#pragma omp parallel for schedule(dynamic) num_threads(static_cast <int>(call->threads))
  for (Index h = 0; h < call->heads; ++h) {
    Head head(*call, h);
    Rows weights = head.scale * head.Q * head.K.transpose();
    for (Index i = 0; i < call->m; ++i) {
      auto row = weights.row(i).head(visible_keys(*call, i)).array();
      row = (row - row.maxCoeff()).exp();
      row /= row.sum();
      weights.row(i).tail(call->n - row.size()).setZero();
    }
    head.output.noalias() = weights * head.V;
  }
  return 0;
}

/// y = T · x, from T's first column and first row.
int compare_toeplitz(const void* column, const void* row, const void* x, void* y, Index n,
                     Index element_bytes) {
  const auto multiply = element_bytes == 4 ? multiply_toeplitz<float> : multiply_toeplitz<double>;
  return guarded([&] { multiply(column, row, x, y, n); });
}

/// Loads one word of each 64 bytes, which moves every cache line at the least cost in instructions.
/// Returns their sum, so that the loads stay.
std::uint64_t compare_read(const unsigned char* data, Index bytes, Index streams, Index threads) {
  const Index span = bytes / (threads * streams) / 64 * 64;
  std::uint64_t sum = 0;
#pragma omp parallel for reduction(+ : sum) num_threads(static_cast <int>(threads))
  for (Index thread = 0; thread < threads; ++thread) {
    for (Index at = 0; at < span; at += 64) {
      for (Index stream = 0; stream < streams; ++stream) {
        std::uint64_t word = 0;
        std::memcpy(&word, data + (thread * streams + stream) * span + at, sizeof word);
        sum += word;
      }
    }
  }
  return sum;
}

}  // extern "C"
}  // namespace compare
