// The promise of the approximate methods, as a check.
#pragma once

#include "support/catch.hpp"
#include "support/problem.hpp"

namespace support {

/// Checks error ≤ bound ≤ tolerance, and returns the error.
inline double check_guarantee(const fastrope::Result<double>& result, const Expected& expected,
                              double tolerance) {
  const fastrope::Report& report = result.report;
  CAPTURE(tolerance, to_string(report.method), report.degree, report.exact_rows, report.exact_keys);
  const double error = expected.error_of(result.output);
  CHECK(error <= report.error_bound);
  CHECK(report.error_bound <= tolerance);
  if (result.log_sum_exp.size() > 0)
    CHECK(expected.log_error_of(result.log_sum_exp) <= report.error_bound);
  return error;
}

}  // namespace support
