// A C function for backward.py: the forward pass and then the backward pass, on dense arrays.
#include <cstdio>
#include <exception>

#include "fastrope/attention/backward.hpp"

/// The arrays are float (head, token, coordinate), and the pairs interleaved. Mirrors Step in
/// backward.py.
struct Step {
  const float *q, *k, *v, *upstream;
  float *output, *dq, *dk, *dv;
  fastrope::Index heads, key_heads, tokens, d, causal, threads;
};

/// Returns 0, or prints the error and returns 1.
extern "C" int compare_training_step(const Step* step) try {
  using fastrope::ConstTensorView;
  using fastrope::TensorView;
  constexpr auto layout = fastrope::Layout::heads_first;
  const fastrope::Shape of_queries{1, step->heads, step->tokens, step->d};
  const fastrope::Shape of_keys{1, step->key_heads, step->tokens, step->d};
  const ConstTensorView q(step->q, of_queries, layout);
  const ConstTensorView k(step->k, of_keys, layout);
  const ConstTensorView v(step->v, of_keys, layout);
  const ConstTensorView upstream(step->upstream, of_queries, layout);
  const TensorView output(step->output, of_queries, layout);
  const fastrope::GradientViews gradients{
      {step->dq, of_queries, layout}, {step->dk, of_keys, layout}, {step->dv, of_keys, layout}};
  const fastrope::Rotary rope(step->d, fastrope::Pairing::interleaved);
  fastrope::Options options;
  options.causal = step->causal != 0;
  options.threads = static_cast<int>(step->threads);
  options.log_sum_exp = true;
  const fastrope::BatchResult forward = batched_rope_attention(q, k, v, output, rope, options);
  batched_rope_attention_backward(q, k, v, output, forward, upstream, gradients, rope, options);
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
