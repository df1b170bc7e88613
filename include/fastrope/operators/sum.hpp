// Sums of rescaled Toeplitz matrices: the form of the logits, and of any polynomial of them.
#pragma once

#include <string_view>
#include <utility>
#include <vector>

#include "fastrope/detail/eigen.hpp"
#include "fastrope/operators/rescaled_toeplitz.hpp"

namespace fastrope {
inline namespace FASTROPE_RELEASE {
inline namespace FASTROPE_EIGEN {

/// Σ terms(). Owns its terms and is immutable; a copy shares their entries.
template <class Scalar>
class RescaledToeplitzSum : public detail::Operator<RescaledToeplitzSum<Scalar>, Scalar> {
 public:
  /// No terms make the zero matrix. Throws InvalidArgument for a term that is not rows × cols.
  RescaledToeplitzSum(Index rows, Index cols, std::vector<RescaledToeplitz<Scalar>> terms = {})
      : rows_(rows), cols_(cols), terms_(std::move(terms)) {
    detail::require_operator_shape(rows, cols);
    for (std::size_t at = 0; at < terms_.size(); ++at) {
      if (terms_[at].rows() == rows && terms_[at].cols() == cols) continue;
      detail::fail("terms[", at, "] is ", terms_[at].rows(), " x ", terms_[at].cols(),
                   "; it must be ", rows, " x ", cols);
    }
  }

  Index rows() const { return rows_; }
  Index cols() const { return cols_; }
  const std::vector<RescaledToeplitz<Scalar>>& terms() const { return terms_; }

  /// Costs O(rows + cols) for each term.
  RescaledToeplitzSum transpose() const {
    std::vector<RescaledToeplitz<Scalar>> transposed = terms_;
    for (auto& term : transposed) term = term.transpose();
    return {cols_, rows_, std::move(transposed)};
  }

  /// Costs O(rows · cols) for each term.
  detail::DenseMatrix<Scalar> dense() const {
    detail::DenseMatrix<Scalar> matrix;
    detail::allocate_zeros(matrix, rows_, cols_);
    for (const auto& term : terms_) term.add_entries_to(matrix);
    return matrix;
  }

 private:
  template <class, class>
  friend class detail::Operator;

  template <class Visitor>
  void for_each_term(detail::Convolver<Scalar>& convolver, const Visitor& visit) const {
    for (const auto& term : terms_) this->visit_part(term, convolver, visit);
  }

  Index rows_;
  Index cols_;
  std::vector<RescaledToeplitz<Scalar>> terms_;
};

}  // namespace FASTROPE_EIGEN

}  // namespace FASTROPE_RELEASE

namespace FASTROPE_DETAIL {

/// Refuses `what` if it holds that many rows × cols terms in more than memory_limit bytes.
template <class Scalar>
void require_memory_for_terms(std::string_view what, Index terms, Index rows, Index cols,
                              std::size_t memory_limit) {
  constexpr Index overhead = 320;  // of a term's three shared vectors
  const Index each = 2 * (rows + cols) * Index{sizeof(Scalar)} + overhead;
  const double bytes = static_cast<double>(terms) * static_cast<double>(each);
  if (bytes > static_cast<double>(memory_limit)) {
    fail<LimitExceeded>(what, " needs ", AllDigits{bytes}, " bytes; memory_limit is ",
                        memory_limit);
  }
}

}  // namespace FASTROPE_DETAIL
}  // namespace fastrope
