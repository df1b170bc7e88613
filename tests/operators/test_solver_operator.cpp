// Operators in Eigen's iterative solvers, with no matrix formed.
#include <cmath>

#include "fastrope/operators/solver_operator.hpp"
#include "support/catch.hpp"
#include "support/random.hpp"

namespace test_solver_operator {

using Eigen::IdentityPreconditioner;
using Eigen::VectorXd;
using fastrope::Index;
using Operator = fastrope::SolverOperator<double>;
using Toeplitz = fastrope::Toeplitz<double>;

VectorXd decaying(Index size, double ratio) {
  VectorXd entries(size);
  for (Index at = 0; at < size; ++at) entries(at) = std::pow(ratio, static_cast<double>(at));
  return entries;
}

template <class Solver>
void check_solves(const Toeplitz& toeplitz) {
  const VectorXd solution = support::Random(21).uniform(toeplitz.cols(), 1);
  const VectorXd b = toeplitz.dense().lazyProduct(solution);
  Solver solver;
  solver.setTolerance(1e-12);
  solver.compute(Operator(toeplitz));  // a temporary, which the solver must copy
  const VectorXd found = solver.solve(b);
  CHECK(solver.info() == Eigen::Success);
  CHECK(solver.iterations() > 3);
  CHECK(support::max_error(found, solution) < 1e-9);
}

TEST_CASE("Eigen's iterative solvers run matrix-free on operators", "[operators]") {
  check_solves<
      Eigen::ConjugateGradient<Operator, Eigen::Lower | Eigen::Upper, IdentityPreconditioner>>(
      Toeplitz(decaying(101, 0.5), decaying(101, 0.5)));
  check_solves<Eigen::BiCGSTAB<Operator, IdentityPreconditioner>>(
      Toeplitz(decaying(101, 0.5), decaying(101, -0.3)));
  check_solves<Eigen::LeastSquaresConjugateGradient<Operator, IdentityPreconditioner>>(
      Toeplitz(decaying(131, 0.5), decaying(79, -0.3)));
}

}  // namespace test_solver_operator
