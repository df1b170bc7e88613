// The definitions behind slice.hpp, kept apart so that a project can compile them once.
#pragma once

#include <memory>
#include <vector>

#include "fastrope/extensions/stream/format.hpp"
#include "fastrope/extensions/stream/slice.hpp"

namespace fastrope::FASTROPE_DETAIL {

FASTROPE_ENTRY StreamEstimate estimate_stream(Index d, const Rotary& rope,
                                              const StreamOptions& options) {
  const StreamSizing sizing(options, d, rope);
  return {sizing.radius, sizing.degree};
}

struct SliceStream::States {
  explicit States(const std::shared_ptr<const StreamModel>& model)
      : total(model), earlier(model), loaded(model) {}

  Stream total;
  Stream earlier;
  Stream loaded;
  ChunkSums chunks;
  std::vector<ValueColumn> own_values;  // the chunks' sums are about these centres
};

FASTROPE_ENTRY SliceStream::SliceStream(const Tools& tools, Index d, Index dv, const Rotary& rope,
                                        const StreamOptions& options)
    : states_(new States(std::make_shared<const StreamModel>(tools, d, dv, rope, options))) {}

FASTROPE_ENTRY SliceStream::~SliceStream() = default;

FASTROPE_ENTRY bool SliceStream::can_keep_chunks(Index keys) const {
  const StreamModel& model = *states_->total.model;
  const Index chunks = keys / keys_per_sum;
  const double bytes = 8 * static_cast<double>(chunks) * static_cast<double>(model.map.size());
  const auto limit = static_cast<double>(model.options.memory_limit);
  return bytes <= limit / 4 && model.working_bytes + bytes <= limit;
}

FASTROPE_ENTRY void SliceStream::absorb(const ConstTensorView& K, const ConstTensorView& V,
                                        bool keep_chunks) {
  Stream& total = states_->total;
  ChunkSums& chunks = states_->chunks;
  if (keep_chunks) chunks.entries.resize(K.shape().tokens / keys_per_sum * total.model->map.size());
  const Rows no_queries;
  total.append(no_queries, head_of(K, 0, 0), head_of(V, 0, 0), {}, keep_chunks ? &chunks : nullptr);
  chunks.complete = keep_chunks;
  chunks.next = 0;
  states_->own_values = total.contents.values;
}

FASTROPE_ENTRY void SliceStream::save(std::ostream& out) const {
  save_stream(states_->total, out);
}

FASTROPE_ENTRY void SliceStream::load(std::istream& in) {
  states_->loaded = load_stream(states_->total.model, in);
}

FASTROPE_ENTRY void SliceStream::add_loaded() {
  states_->total.merge(states_->loaded);
  states_->earlier.merge(states_->loaded);
}

FASTROPE_ENTRY Report SliceStream::attend_to_loaded(const ConstTensorView& Q,
                                                    const TensorView& output) {
  Stream& loaded = states_->loaded;
  return loaded.attend(head_of(Q, 0, 0), head_of(output, 0, 0),
                       loaded.model->options.first_position);
}

FASTROPE_ENTRY Report SliceStream::attend_causally(const ConstTensorView& Q,
                                                   const ConstTensorView& K,
                                                   const ConstTensorView& V,
                                                   const TensorView& output) {
  ChunkSums* const kept = states_->chunks.complete ? &states_->chunks : nullptr;
  Stream& stream = states_->total = Stream(states_->total.model);
  // The earlier keys move to the centres of the kept sums, and must not shift their chunks.
  if (kept != nullptr) stream.contents.values = states_->own_values;
  stream.merge(states_->earlier);
  if (kept != nullptr) stream.fold_pending();
  return stream.append(head_of(Q, 0, 0), head_of(K, 0, 0), head_of(V, 0, 0), head_of(output, 0, 0),
                       kept);
}

}  // namespace fastrope::FASTROPE_DETAIL
