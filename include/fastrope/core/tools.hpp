// A toolkit as the engine sees it: which code a program has compiled, and which of it a call may
// use.
#pragma once

#include "fastrope/core/report.hpp"
#include "fastrope/detail/simd/kernels.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The members of a toolkit, each by its bit_of().
struct Selection {
  unsigned methods = 0;
  unsigned instruction_sets = every_set;

  bool has(Method method) const { return (methods & bit_of(method)) != 0; }
};

struct CompiledCode;  // in engine/problem.hpp

struct Tools {
  const CompiledCode* code;
  KernelTables kernels;
  /// A precompiled engine has everything. Holding it to the toolkit gives the same results.
  Selection allowed;
  /// False if the caller reads no report. They may then hold only what a backward call or a merge
  /// needs, as writing one takes a tenth of a short head's time.
  bool gives_reports = true;
};

}  // namespace fastrope::FASTROPE_DETAIL
