// Bytes sent by each rank at several sequence lengths, for bounded input and for the exact ring.
#include <cstdio>
#include <fastrope/attention/mpi.hpp>

#include "workloads.hpp"

int main(int argc, char** argv) {
  int provided = 0;
  MPI_Init_thread(&argc, &argv, MPI_THREAD_FUNNELED, &provided);
  int rank = 0;
  int ranks = 1;
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  for (const auto& [method, n] : {std::pair{bench::Method::low_rank, 1 << 14},
                                  {bench::Method::low_rank, 1 << 18},
                                  {bench::Method::low_rank, 1 << 20},
                                  {bench::Method::tiled, 1 << 12},
                                  {bench::Method::tiled, 1 << 14}}) {
    for (const bool causal : {false, true}) {
      bench::Workload w = bench::workload("bounded8", n, causal);
      w.options.method = method;
      const bench::Index first = w.n() * rank / ranks;
      const bench::Index count = w.n() * (rank + 1) / ranks - first;
      const auto result = fastrope::distributed_rope_attention(
          MPI_COMM_WORLD, w.q.middleRows(first, count), w.k.middleRows(first, count),
          w.v.middleRows(first, count), w.rope, w.options);
      std::printf("%-8s n=%-7d %-6s degree %d rank %d sent %zu bytes\n", to_string(method), n,
                  causal ? "causal" : "full", result.report.degree, rank, result.bytes_sent);
    }
  }
  MPI_Finalize();
}
