// Binds StreamingAttention. The views of one call all hold the same floating-point type.
#include <nanobind/stl/optional.h>

#include <algorithm>
#include <istream>
#include <optional>
#include <sstream>
#include <streambuf>
#include <string>
#include <utility>

#include "binding.hpp"
#include "fastrope/attention/streaming.hpp"
#include "threads.hpp"

namespace fastrope::python {
namespace {

/// Calls `work`, without the GIL, on a zero of the type that the view holds.
template <class Work>
auto in_type_of(const TensorView& view, const Work& work) {
  const nb::gil_scoped_release released;
  switch (view.element_type()) {
    case ElementType::float64:
      return work(0.0);
    case ElementType::float16:
      return work(Eigen::half(0));
    case ElementType::bfloat16:
      return work(Eigen::bfloat16(0));
    default:
      return work(0.0F);
  }
}

template <class Scalar>
Report deliver(Result<Scalar> result, const TensorView& output) {
  to_matrix<Scalar>(output) = result.output;
  return std::move(result.report);
}

StreamingAttention create(Index d, Index dv, const Rotary& rope, double query_norm, double key_norm,
                          double tolerance, double value_span, std::optional<double> scale,
                          Index first_position, std::optional<std::size_t> memory_limit,
                          int instruction_set, const Threads& threads) {
  Threading threading = threading_for(threads);
  StreamOptions options;
  options.query_norm = query_norm;
  options.key_norm = key_norm;
  options.tolerance = tolerance;
  options.value_span = value_span;
  options.scale = scale;
  options.first_position = first_position;
  options.memory_limit = memory_limit.value_or(options.memory_limit);
  options.instruction_set = static_cast<InstructionSet>(instruction_set);
  options.threads = threading.threads;
  options.parallel_for = std::move(threading.parallel_for);
  return without_gil([&] { return StreamingAttention(d, dv, rope, options); });
}

nb::tuple feed(StreamingAttention& stream, const View& q, const View& k, const View& v,
               const View& out) {
  const TensorView Q = to_view(q), K = to_view(k), V = to_view(v), output = to_view(out);
  return to_fields(in_type_of(Q, [&](auto zero) {
    using Scalar = decltype(zero);
    return deliver(stream.feed(to_matrix<Scalar>(Q), to_matrix<Scalar>(K), to_matrix<Scalar>(V)),
                   output);
  }));
}

void absorb(StreamingAttention& stream, const View& k, const View& v) {
  const TensorView K = to_view(k), V = to_view(v);
  in_type_of(K, [&](auto zero) {
    using Scalar = decltype(zero);
    stream.absorb(to_matrix<Scalar>(K), to_matrix<Scalar>(V));
  });
}

nb::tuple answer(const StreamingAttention& stream, const View& q, Index first_position,
                 const View& out) {
  const TensorView Q = to_view(q), output = to_view(out);
  return to_fields(in_type_of(Q, [&](auto zero) {
    return deliver(stream.attend(to_matrix<decltype(zero)>(Q), first_position), output);
  }));
}

nb::bytes save(const StreamingAttention& stream) {
  const std::string saved = without_gil([&] {
    std::ostringstream out;
    stream.save(out);
    return out.str();
  });
  return nb::bytes(saved.data(), saved.size());
}

/// Takes from a Python file's `read` just the bytes that are asked for, so that the file may go on
/// after the state.
class FileReader : public std::streambuf {
 public:
  explicit FileReader(nb::handle read) : read_(read) {}

 private:
  std::streamsize xsgetn(char* out, std::streamsize count) override {
    std::streamsize got = 0;
    while (got < count) {
      const nb::bytes piece(read_(count - got));
      const auto size = std::min(static_cast<std::streamsize>(piece.size()), count - got);
      if (size == 0) break;
      std::copy_n(piece.c_str(), size, out + got);
      got += size;
    }
    return got;
  }

  nb::handle read_;
};

void load(StreamingAttention& stream, nb::handle read) {
  FileReader reader(read);
  std::istream in(&reader);
  in.exceptions(std::ios::badbit);  // Passes on what the file raises.
  stream.load(in);
}

}  // namespace

void bind_stream(nb::module_& module) {
  nb::class_<StreamingAttention>(module, "Stream")
      .def("feed", feed)
      .def("absorb", absorb)
      .def("attend", answer)
      .def("merge", &StreamingAttention::merge, nb::call_guard<nb::gil_scoped_release>())
      .def("copy", [](const StreamingAttention& stream) { return stream; })
      .def("save", save)
      .def("load", load)
      .def("position", &StreamingAttention::position)
      .def("tokens", &StreamingAttention::tokens)
      .def("degree", &StreamingAttention::degree)
      .def("terms", &StreamingAttention::terms);
  module.def("stream", create);
}

}  // namespace fastrope::python
