// Saved states: the stored version 1 file, round trips, and every kind of damage.
#include <fstream>
#include <iterator>

#include "support/guarantee.hpp"
#include "support/stream.hpp"

namespace test_stream_format {

using fastrope::FormatError;
using support::check_throws;
using support::load;
using support::saved;
using support::stored_kind;

/// Written by release 1.0.0 from the first 520 tokens of stored_tokens(). Never write it again.
std::string version_1() {
  std::ifstream file(FASTROPE_TESTS_DIR "/attention/state_version_1.bin", std::ios::binary);
  REQUIRE(file.is_open());
  std::ostringstream bytes;
  bytes << file.rdbuf();
  return bytes.str();
}

support::Problem stored_tokens() {
  support::Random random(2026);
  return {random, 800, 800, 4, 2};
}

TEST_CASE("a version 1 state opens whole and goes on", "[format]") {
  auto state = stored_kind();
  load(state, version_1());
  CHECK((state.position() == 520 && state.tokens() == 520));
  CHECK(saved(state) == version_1());
  support::Problem problem = stored_tokens();
  problem.q = problem.q.bottomRows(280).eval();
  problem.options.causal = true;
  const support::Expected expected = problem.expected();
  support::check_guarantee(
      state.feed(problem.q, problem.k.bottomRows(280), problem.v.bottomRows(280)), expected, 1e-4);
  CHECK(expected.averaging_error > 0.1);
}

TEST_CASE("a loaded state gives the same bits as the one that was saved", "[format]") {
  const support::Problem problem = stored_tokens();
  for (const fastrope::Index count : {0, 5, 256, 700}) {
    auto state = stored_kind();
    state.absorb(problem.k.topRows(count), problem.v.topRows(count));
    auto loaded = stored_kind();
    std::stringstream two(saved(state) + "what follows");
    loaded.load(two);
    CHECK(two.get() == 'w');
    CHECK(loaded.feed(problem.q, problem.k, problem.v).output ==
          state.feed(problem.q, problem.k, problem.v).output);
  }
  std::ofstream closed;
  check_throws<std::ios_base::failure>([&] { stored_kind().save(closed); }, {"written"});
}

TEST_CASE("the checksum is CRC-64/XZ", "[format]") {
  fastrope::detail::Checksum checksum;
  checksum.add(0x3837363534333231);  // "12345678"; the value is that of xz --check=crc64
  CHECK(checksum.value() == 0x5C8B80482BAC7809);
}

TEST_CASE("a truncated, altered or mismatched state is refused with the cause", "[format]") {
  const std::string bytes = version_1();
  auto state = stored_kind();
  load(state, bytes);
  for (std::size_t at = 0; at < bytes.size(); at += at < 200 ? 1 : 97) {
    check_throws<FormatError>([&] { load(state, bytes.substr(0, at)); }, {"truncated"});
    std::string altered = bytes;
    altered[at] = static_cast<char>(altered[at] ^ 1 << at % 8);
    check_throws<FormatError>([&] { load(state, altered); }, {at < 8    ? "not a saved state"
                                                              : at < 16 ? "version"
                                                                        : "altered"});
  }
  // Words 13 to 15 are the position and the counts of ranges and pending keys.
  for (const std::size_t word : {13U, 14U, 15U}) {
    std::string huge = bytes;
    huge[8 * word + 7] = 0x40;
    check_throws<FormatError>([&] { load(state, support::resealed(huge)); }, {"inconsistent"});
  }
  CHECK(saved(state) == bytes);
  auto looser = stored_kind(1e-3);
  check_throws<FormatError>([&] { load(looser, bytes); }, {"tolerance", "0.0001", "0.001"});
  auto slower = stored_kind(1e-4, 500000);
  check_throws<FormatError>([&] { load(slower, bytes); }, {"frequency"});
}

TEST_CASE("a state opens where the last digits of its frequencies differ", "[format]") {
  support::Random random(3);
  support::Problem problem(random, 400, 400, 12, 2, 0.3);
  problem.options.causal = true;
  const auto with_second_frequency_times = [&](double factor) {
    std::vector<double> frequencies = problem.rope.frequencies();
    frequencies[1] *= factor;
    return fastrope::StreamingAttention(
        12, 2, fastrope::Rotary::from_frequencies(frequencies, problem.rope.pairing()),
        {1.1, 1.1, 1e-2});
  };
  auto elsewhere = with_second_frequency_times(1 + 0x1p-52);
  elsewhere.absorb(problem.k.topRows(300), problem.v.topRows(300));
  auto here = with_second_frequency_times(1);
  load(here, saved(elsewhere));
  problem.q = problem.q.bottomRows(100).eval();
  const support::Expected expected = problem.expected();
  support::check_guarantee(
      here.feed(problem.q, problem.k.bottomRows(100), problem.v.bottomRows(100)), expected, 1e-2);
  CHECK(expected.averaging_error > 1.5e-2);

  auto other = with_second_frequency_times(1 + 1e-9);
  check_throws<FormatError>([&] { load(other, saved(elsewhere)); },
                            {"0.215443469003", "0.215443469218"});
}

}  // namespace test_stream_format
