// Learns a table of position weights by gradient descent. The target is attention that looks three
// tokens back, and the table starts at 0, which is plain averaging.
#include <cstdio>
#include <fastrope/fastrope.hpp>

int main() try {
  using fastrope::Index;
  constexpr Index tokens = 2000;
  constexpr Index lags = 8;
  constexpr float learning_rate = 20;
  const Eigen::MatrixXf v = Eigen::MatrixXf::Random(tokens, 8).cwiseSign();
  Eigen::MatrixXf target = v;
  target.bottomRows(tokens - 3) = v.topRows(tokens - 3);
  // With queries and keys of 1, the logit at a lag is the table's entry there.
  const Eigen::MatrixXf ones = Eigen::MatrixXf::Ones(tokens, 1);
  Eigen::MatrixXf table = Eigen::MatrixXf::Zero(lags, 1);

  fastrope::Options options;
  options.causal = true;
  options.left_window = lags - 1;
  fastrope::GradientRequest request;
  request.table = true;
  float loss = 0;
  for (int step = 0; step <= 50; ++step) {
    const fastrope::RelativeWeights<float> weights(1, {{0, 0}}, 0, table);
    const Eigen::MatrixXf error =
        fastrope::rope_attention(ones, ones, v, weights, options).output - target;
    const auto entries = static_cast<float>(error.size());
    loss = error.squaredNorm() / entries;
    if (step % 10 == 0) std::printf("step %2d: mean squared error %.4f\n", step, loss);
    const Eigen::MatrixXf d_output = 2 / entries * error;
    const auto gradients =
        fastrope::rope_attention_backward(ones, ones, v, d_output, weights, options, request);
    table -= learning_rate * gradients.d_table.cast<float>();
  }
  std::printf("weights by lag:");
  for (Index lag = 0; lag < lags; ++lag) std::printf(" %.1f", table(lag));
  std::printf("\n");
  return loss < 0.01F ? 0 : 1;
} catch (const std::exception& error) {
  std::fprintf(stderr, "learn_positions: %s\n", error.what());
  return 1;
}
