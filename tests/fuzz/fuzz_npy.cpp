// libFuzzer target: any bytes are either refused with a FormatError or give a consistent array.
#include <cstdint>
#include <cstdlib>
#include <string_view>

#include "../../examples/support/npy.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using example::Index;
  try {
    const example::NpyArray array = example::parse_npy({reinterpret_cast<const char*>(data), size});
    if (example::length(array.values()) * array.element_bytes() > static_cast<Index>(size))
      std::abort();
    for (const auto layout : {fastrope::Layout::heads_first, fastrope::Layout::tokens_first}) {
      const fastrope::ConstTensorView view = array.view(layout);
      if (array.size() == 0) continue;
      const fastrope::Shape& extent = view.shape();
      const fastrope::Strides& step = view.strides();
      const Index last = (extent.batch - 1) * step.batch + (extent.heads - 1) * step.head +
                         (extent.tokens - 1) * step.token +
                         (extent.coordinates - 1) * step.coordinate;
      if (last != array.size() - 1) std::abort();
    }
  } catch (const fastrope::FormatError&) {
    return 0;
  }
  return 0;
}
