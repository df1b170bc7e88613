// The contracts of the kernels that round floats to 16-bit integers and multiply those.
#pragma once

#include <cstdint>

#include "fastrope/detail/simd/kernels.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Two signed 16-bit integers. The product of two pairs is low · low + high · high.
using IntegerPair = std::uint32_t;

// These limits keep every sum of products below 2³¹. The proof is in docs/bound.md.
inline constexpr float largest_integer = 32767;
inline constexpr float longest_token =
    46000;  // the 2-norm of a query or a key, before it is rounded
inline constexpr float largest_value_integer = 4095;
inline constexpr float heaviest_block = (1 << 19) - keys_per_block;  // a row's sum of weights

/// Whether the compiler's assembler is sure to know the instructions that multiply and add at once.
#if __GNUC__ >= 12 || (defined(__clang__) && __clang_major__ >= 14)
inline constexpr bool compiler_has_vnni = true;
#else
inline constexpr bool compiler_has_vnni = false;
#endif

/// The relative error of the polynomial for 2ˣ.
inline constexpr double cubic_error = 7.5e-5;

/// With S[r][j] = Σ_k a[r][k] · b[k][j] over k < depth, which must fit 32 bits:
/// c[r][j] = S[r][j] · column_units[j] · row_units[r] + (row_offsets[r], or if that is null,
/// c[r][j]).
struct IntegerProduct {
  const IntegerPair* a = nullptr;
  Index a_stride = 0;
  Index rows = 0;                  // whole wide strips of them are computed
  Index depth = 0;                 // at least 1
  const IntegerPair* b = nullptr;  // panel p of b[k] is at p · b_stride + k · panel
  Index b_stride = 0;
  Index width = 0;  // of c; a multiple of the lanes
  const float* column_units = nullptr;
  const float* row_units = nullptr;
  const float* row_offsets = nullptr;  // each repeated in a whole vector
  float* c = nullptr;
  Index c_stride = 0;
  Prefetch* ahead = nullptr;  // required
};

/// Rounds a panel of tokens, which has a token in each lane and a row for each coordinate. A token
/// less the centre is y times its unit, and y rounds to the integers n. The unit is the least that
/// keeps y within largest_integer and longest_token, and at least 2⁻⁵⁰.
struct TokenRounding {
  const float* tokens = nullptr;
  Index depth = 0;
  const float* centre = nullptr;
  IntegerPair* pairs = nullptr;  // a panel for each two coordinates; a missing last one is 0
  float* units = nullptr;
  float* squares = nullptr;  // length_weight · ‖y‖² + ‖y − n‖²
  float length_weight = 0;
};

/// Rows of a group's weights, score_stride apart, and the accounts that they are charged to.
struct ChargedWeights {
  const float* weights = nullptr;
  Index rows = 0;
  Index width = 0;            // a multiple of softmax_vectors vectors
  float* accounts = nullptr;  // a vector for each row, whose lanes add up
  Index accounts_stride = 0;
};

struct IntegerKernels {
  /// By one instruction for the products and another for the sums; and by a single one, which only
  /// a processor with VNNI may run. Both give the same bits.
  void (*product)(const IntegerProduct& product) = nullptr;
  void (*fused_product)(const IntegerProduct& product) = nullptr;

  void (*round_tokens)(const TokenRounding& rounding) = nullptr;
  /// Rounds `count` numbers times `factor`. Each run of `run` numbers becomes the low halves of as
  /// many pairs, and the next run their high halves, with zeros past the count. Both are multiples
  /// of the lanes.
  void (*round_runs)(const float* numbers, Index count, Index run, float factor,
                     IntegerPair* pairs) = nullptr;
  /// Rounds each row in runs of a vector, to keys_per_block / 2 pairs apart. Its unit is the least
  /// that keeps it within largest_integer and heaviest_block. Charges it
  /// per_unit · its unit + per_weight · its sum.
  void (*round_weights)(const ChargedWeights& rows, float per_unit, float per_weight,
                        IntegerPair* pairs, float* units) = nullptr;
  /// As Kernels::softmax_step, with each weight off by up to cubic_error more. Charges row r
  /// factors[r] · Σ_j weights[r][j] · costs[j], in an account within its row of sums.
  void (*softmax_step)(const SoftmaxStep<float>& step, float* accounts, const float* factors,
                       const float* costs) = nullptr;
};

}  // namespace fastrope::FASTROPE_DETAIL
