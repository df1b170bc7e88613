// One causal sequence split over MPI ranks. Start it with: mpirun -n 2 mpi_attention
#include <cstdio>
#include <fastrope/attention/mpi.hpp>

#include "support/bounded_tokens.hpp"

namespace {

bool attend(int rank, int ranks) {
  using fastrope::Index;
  constexpr Index n = 1 << 17;
  const fastrope::Rotary rope(8, fastrope::Pairing::interleaved);
  // A rank needs only its own slice. Here each has all the tokens, to check its result.
  const example::BoundedTokens all(n, rope);
  const Index first = n * rank / ranks;
  const Index end = n * (rank + 1) / ranks;
  const auto slice = [&](const Eigen::MatrixXf& tokens) {
    return tokens.middleRows(first, end - first);
  };

  fastrope::Options options;
  options.causal = true;
  options.tolerance = 1e-3;
  const auto result = fastrope::distributed_rope_attention(
      MPI_COMM_WORLD, slice(all.q), slice(all.k), slice(all.v), rope, options);

  const auto exact =
      fastrope::rope_attention(all.q.row(end - 1), all.k.topRows(end), all.v.topRows(end), rope);
  const double error = (result.output.bottomRows(1) - exact.output).cwiseAbs().maxCoeff();
  std::printf(
      "rank %d: tokens %td to %td by %s, %zu bytes sent, bound %.1e, last row off by %.1e\n", rank,
      first, end - 1, to_string(result.report.method), result.bytes_sent, result.report.error_bound,
      error);
  return result.report.error_bound == 0 || error <= result.report.error_bound;
}

}  // namespace

int main(int argc, char** argv) {
  int provided = 0;
  int rank = 0;
  int ranks = 1;
  MPI_Init_thread(&argc, &argv, MPI_THREAD_FUNNELED, &provided);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  bool passed = false;
  try {
    passed = attend(rank, ranks);
  } catch (const std::exception& error) {  // The call throws on every rank or on none.
    std::fprintf(stderr, "rank %d: %s\n", rank, error.what());
  }
  MPI_Finalize();
  return passed ? 0 : 1;
}
