// libFuzzer target: any bytes are either refused with a FormatError or give a state that saves as
// the same bytes and can be used.
#include <cstdint>
#include <cstdlib>

#include "../support/stream.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  static const fastrope::StreamingAttention empty = support::stored_kind();
  const std::string given(reinterpret_cast<const char*>(data), size);
  for (const std::string& bytes : {given, support::resealed(given)}) {
    fastrope::StreamingAttention state = empty;
    try {
      support::load(state, bytes);
    } catch (const fastrope::FormatError&) {
      continue;
    }
    if (bytes.rfind(support::saved(state), 0) != 0) std::abort();
    try {
      const Eigen::MatrixXd tokens = Eigen::MatrixXd::Constant(2, 4, 0.5);
      if (!state.feed(tokens, tokens, tokens.leftCols(2)).output.allFinite()) std::abort();
    } catch (const fastrope::InvalidArgument&) {  // The token need not fit such a state.
    } catch (const fastrope::MethodUnavailable&) {
    }
  }
  return 0;
}
