// Causal rotary attention over a stream of any length, in constant memory and time per token.
#pragma once

#include <iosfwd>

#include "fastrope/attention/toolkit.hpp"
#include "fastrope/core/report.hpp"
#include "fastrope/core/stream_options.hpp"
#include "fastrope/core/view.hpp"
#include "fastrope/detail/buffer.hpp"
#include "fastrope/detail/eigen.hpp"
#include "fastrope/position/rotary.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL {
class Stream;
inline constexpr unsigned stream_kernels =
    kernel_part::rows | kernel_part::exact | kernel_part::polynomial;
}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

/// Holds low_rank's sums over all keys so far: terms() · (dv + 1) doubles, and up to 255 recent
/// tokens. A call that throws leaves the state as it was. Copies are independent. Calls that change
/// a state must not run beside other calls on it. A state that was moved from can only be assigned.
class StreamingAttention {
 public:
  /// Throws InvalidArgument, LimitExceeded if the bounds need too large an expansion, and
  /// MethodUnavailable if rounding would exceed the tolerance.
  template <auto... Parts>
  StreamingAttention(Toolkit<Parts...>, Index d, Index dv, const Rotary& rope,
                     const StreamOptions& options)
      : StreamingAttention(detail::kernel_tools<detail::stream_kernels, Parts...>(), d, dv, rope,
                           options) {}
  /// The same with the default toolkit. It is a template only so that a file without a stream does
  /// not compile one.
  template <auto... None>
  StreamingAttention(Index d, Index dv, const Rotary& rope, const StreamOptions& options)
      : StreamingAttention(toolkit<None...>, d, dv, rope, options) {}
  FASTROPE_ENTRY StreamingAttention(const StreamingAttention& other);
  FASTROPE_ENTRY StreamingAttention(StreamingAttention&& other) noexcept;
  FASTROPE_ENTRY StreamingAttention& operator=(const StreamingAttention& other);
  FASTROPE_ENTRY StreamingAttention& operator=(StreamingAttention&& other) noexcept;
  FASTROPE_ENTRY ~StreamingAttention();

  /// Appends tokens, one in each row, at position() onwards, and returns their outputs: each query
  /// sees the state's keys and the new ones up to its own. Costs O(terms · dv) a token.
  /// Throws InvalidArgument for a token outside the declared bounds, and MethodUnavailable for one
  /// whose output could not be kept within the tolerance or does not fit its type.
  template <class Queries, class Keys, class Values>
  Result<typename Queries::Scalar> feed(const Eigen::DenseBase<Queries>& Q,
                                        const Eigen::DenseBase<Keys>& K,
                                        const Eigen::DenseBase<Values>& V) {
    const auto& q = detail::stored(Q);
    const auto& k = detail::stored(K);
    const auto& v = detail::stored(V);
    Result<typename Queries::Scalar> result;
    detail::allocate(result.output, Q.rows(), value_size());
    result.report = feed_views(view_of(q), view_of(k), view_of(v), view_of(result.output));
    return result;
  }

  /// Appends keys and values without computing outputs. Costs and throws as feed().
  template <class Keys, class Values>
  void absorb(const Eigen::DenseBase<Keys>& K, const Eigen::DenseBase<Values>& V) {
    const auto& k = detail::stored(K);
    const auto& v = detail::stored(V);
    absorb_views(view_of(k), view_of(v));
  }

  /// The outputs of queries at first_position onwards, each of which sees every key of the state.
  /// If it has none, they are zeros and Q is not read. Costs and throws as feed().
  template <class Queries>
  Result<typename Queries::Scalar> attend(const Eigen::DenseBase<Queries>& Q,
                                          Index first_position) const {
    const auto& q = detail::stored(Q);
    Result<typename Queries::Scalar> result;
    detail::allocate(result.output, Q.rows(), value_size());
    result.report = attend_views(view_of(q), view_of(result.output), first_position);
    return result;
  }

  /// Adds the keys of another state; position() becomes the later of the two. Costs O(terms · dv).
  /// Throws InvalidArgument if the two differ in sizes, rope, bounds, tolerance or scale, if they
  /// share a position, or if their values together exceed value_span.
  FASTROPE_ENTRY void merge(const StreamingAttention& other);

  /// Writes the state in the format of docs/streaming.md. Throws std::ios_base::failure if `out`
  /// fails.
  FASTROPE_ENTRY void save(std::ostream& out) const;

  /// Replaces this state by a saved one of the same sizes, rope, bounds, tolerance and scale.
  /// Throws FormatError if it is truncated, altered or of another kind; what the bytes claim never
  /// decides how much is allocated.
  FASTROPE_ENTRY void load(std::istream& in);

  FASTROPE_ENTRY Index position() const;  ///< Of the next token.
  FASTROPE_ENTRY Index tokens() const;    ///< Keys so far.
  FASTROPE_ENTRY int degree() const;
  FASTROPE_ENTRY Index terms() const;

 private:
  FASTROPE_ENTRY StreamingAttention(const detail::Tools& tools, Index d, Index dv,
                                    const Rotary& rope, const StreamOptions& options);
  FASTROPE_ENTRY detail::Stream& stream() const;
  FASTROPE_ENTRY Index value_size() const;
  FASTROPE_ENTRY Report feed_views(const ConstTensorView& Q, const ConstTensorView& K,
                                   const ConstTensorView& V, const TensorView& output);
  FASTROPE_ENTRY void absorb_views(const ConstTensorView& K, const ConstTensorView& V);
  FASTROPE_ENTRY Report attend_views(const ConstTensorView& Q, const TensorView& output,
                                     Index first_position) const;

  detail::Owned<detail::Stream> stream_;
};

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope

#ifndef FASTROPE_PRECOMPILED
#include "fastrope/attention/definitions/streaming.hpp"
#endif
