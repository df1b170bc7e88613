// The definitions behind streaming.hpp.
#pragma once

#include <memory>
#include <utility>

#include "fastrope/attention/streaming.hpp"
#include "fastrope/extensions/stream/format.hpp"

namespace fastrope {
namespace FASTROPE_DETAIL {

inline Rows stream_rows(const char* name, const ConstTensorView& view, const char* size_name,
                        Index size) {
  check_view(name, view);
  check_same(name, view.shape().coordinates, "columns (coordinates)", size_name, size);
  return head_of(view, 0, 0);
}

}  // namespace FASTROPE_DETAIL

inline namespace FASTROPE_RELEASE {

FASTROPE_ENTRY StreamingAttention::StreamingAttention(const detail::Tools& tools, Index d, Index dv,
                                                      const Rotary& rope,
                                                      const StreamOptions& options) {
  const detail::DefaultArithmetic arithmetic;
  stream_.reset(
      new detail::Stream(std::make_shared<const detail::StreamModel>(tools, d, dv, rope, options)));
}

FASTROPE_ENTRY StreamingAttention::StreamingAttention(const StreamingAttention& other)
    : stream_(new detail::Stream(other.stream())) {}

FASTROPE_ENTRY StreamingAttention::StreamingAttention(StreamingAttention&& other) noexcept =
    default;

FASTROPE_ENTRY StreamingAttention& StreamingAttention::operator=(const StreamingAttention& other) {
  if (this != &other) stream_.reset(new detail::Stream(other.stream()));
  return *this;
}

FASTROPE_ENTRY StreamingAttention& StreamingAttention::operator=(
    StreamingAttention&& other) noexcept = default;

FASTROPE_ENTRY StreamingAttention::~StreamingAttention() = default;

FASTROPE_ENTRY detail::Stream& StreamingAttention::stream() const {
  if (!stream_)
    detail::fail("this StreamingAttention was moved from; it must be assigned before use");
  return *stream_;
}

FASTROPE_ENTRY void StreamingAttention::merge(const StreamingAttention& other) {
  stream().merge(other.stream());
}

FASTROPE_ENTRY void StreamingAttention::save(std::ostream& out) const {
  detail::save_stream(stream(), out);
}

FASTROPE_ENTRY void StreamingAttention::load(std::istream& in) {
  stream() = detail::load_stream(stream().model, in);
}

FASTROPE_ENTRY Index StreamingAttention::position() const {
  return stream().contents.position;
}

FASTROPE_ENTRY Index StreamingAttention::tokens() const {
  return static_cast<Index>(stream().sums.keys) + stream().contents.pending;
}

FASTROPE_ENTRY int StreamingAttention::degree() const {
  return stream().model->plan.degree;
}

FASTROPE_ENTRY Index StreamingAttention::terms() const {
  return stream().model->map.monomials.size();
}

FASTROPE_ENTRY Index StreamingAttention::value_size() const {
  return stream().model->dv;
}

FASTROPE_ENTRY Report StreamingAttention::feed_views(const ConstTensorView& Q,
                                                     const ConstTensorView& K,
                                                     const ConstTensorView& V,
                                                     const TensorView& output) {
  const Index d = stream().model->d;
  detail::check_same("Q", Q.shape().tokens, "rows (tokens)", "K", K.shape().tokens);
  detail::check_same("V", V.shape().tokens, "rows (tokens)", "K", K.shape().tokens);
  return stream().append(detail::stream_rows("Q", Q, "the stream's d", d),
                         detail::stream_rows("K", K, "the stream's d", d),
                         detail::stream_rows("V", V, "the stream's dv", value_size()),
                         detail::head_of(output, 0, 0));
}

FASTROPE_ENTRY void StreamingAttention::absorb_views(const ConstTensorView& K,
                                                     const ConstTensorView& V) {
  const Index d = stream().model->d;
  detail::check_same("V", V.shape().tokens, "rows (tokens)", "K", K.shape().tokens);
  const detail::Rows no_queries;
  stream().append(no_queries, detail::stream_rows("K", K, "the stream's d", d),
                  detail::stream_rows("V", V, "the stream's dv", value_size()), {});
}

FASTROPE_ENTRY Report StreamingAttention::attend_views(const ConstTensorView& Q,
                                                       const TensorView& output,
                                                       Index first_position) const {
  return stream().attend(detail::stream_rows("Q", Q, "the stream's d", stream().model->d),
                         detail::head_of(output, 0, 0), first_position);
}

}  // namespace FASTROPE_RELEASE
}  // namespace fastrope
