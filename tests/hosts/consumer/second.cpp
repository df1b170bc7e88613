// A second source file that uses the library: nothing may be defined twice.
#include <fastrope/fastrope.hpp>
#include <fastrope/operators/solver_operator.hpp>

Eigen::MatrixXd rotated_in_another_file(const Eigen::MatrixXd& tokens) {
  return fastrope::rotate(tokens, fastrope::Rotary(2, fastrope::Pairing::half_split));
}
