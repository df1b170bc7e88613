// Method::naive, as the engine sees it. It takes the heads that no other method does.
#pragma once

#include "fastrope/methods/direct.hpp"
#include "fastrope/methods/naive/backward.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline Objection propose_naive(Assignment& own, const Setting& setting, Notes&) {
  if (own.choice.method != Method::automatic) return {};
  const Head& head = *own.head;
  constexpr double cycles_per_product = 4;
  own.choice = {Method::naive,
                Precision::in_long_double,
                cycles_per_product * head.pairs() * static_cast<double>(head.d() + head.dv() + 32),
                naive_bytes(head, setting.context.threads()),
                {}};
  describe_direct(own, setting, DirectRounding(head, own.survey));
  return {};
}

inline void execute_naive(const Batch& batch) {
  for (Assignment* own : batch) {
    run_naive(*own->head, batch.context);
    describe_direct(*own, batch, DirectRounding(*own->head, own->survey), own->why);
    if (batch.forces_a_filter()) own->report->error_bound = own->report->rounding_bound;
    own->is_done = true;
  }
}

template <bool WithBackward>
constexpr MethodEntry naive_entry() {
  MethodEntry entry{Method::naive,     true,          direct_features,
                    kernel_part::rows, propose_naive, execute_naive};
  if constexpr (WithBackward) entry.backward = {differentiate_naive<>};
  return entry;
}

}  // namespace fastrope::FASTROPE_DETAIL
