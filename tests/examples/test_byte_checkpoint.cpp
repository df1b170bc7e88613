// The parser of the score example's checkpoints.
#include <cstdint>
#include <limits>
#include <numeric>
#include <string>
#include <vector>

#include "../examples/support/byte_checkpoint.hpp"
#include "byte_strings.hpp"
#include "support/catch.hpp"

namespace test_byte_checkpoint {

using example::parse_byte_checkpoint;
using support::bytes_of;

/// A small valid file, until a test changes a part.
struct File {
  // The version, layers, width, hidden, window, window heads, global heads, head size, value size
  // and frequencies.
  std::vector<std::uint32_t> header{1, 2, 4, 5, 7, 2, 3, 2, 1, 1};
  double logit_bound = 1.5;
  double frequency = 0.25;
  std::vector<float> weights = std::vector<float>(1024 + 2 * (64 + 72 + 40) + 1024);

  File() { std::iota(weights.begin(), weights.end(), 0.F); }

  std::string bytes() const {
    const std::string body = "FROPE-LM" + bytes_of(header) + bytes_of<double>({logit_bound}) +
                             std::string(256, '\1') + bytes_of<double>({frequency}) +
                             bytes_of(weights);
    return body + bytes_of<std::uint32_t>({example::crc32(body)});
  }
};

void check_refused(const std::string& bytes, std::initializer_list<const char*> phrases) {
  support::check_throws<fastrope::FormatError>([&] { parse_byte_checkpoint(bytes); }, phrases);
}

std::string with_header(std::size_t at, std::uint32_t number) {
  File file;
  file.header[at] = number;
  return file.bytes();
}

TEST_CASE("byte checkpoint: each part is where the format puts it", "[examples][checkpoint]") {
  CHECK(example::crc32("123456789") == 0xCBF43926);  // the check value of CRC-32
  const example::ByteCheckpoint c = parse_byte_checkpoint(File().bytes());
  CHECK(std::vector<example::Index>{c.width, c.hidden, c.window, c.window_heads, c.global_heads,
                                    c.head_size, c.value_size} ==
        std::vector<example::Index>{4, 5, 7, 2, 3, 2, 1});
  CHECK(c.logit_bound == 1.5);
  CHECK(c.frequencies == std::vector<double>{0.25});
  const example::ByteCheckpoint::Layer& last = c.layers.at(1);
  CHECK(std::vector<float>{c.embedding[0], last.window_qkv[0], last.window_output[0], last.query[0],
                           last.key[0], last.value[0], last.global_output[0], last.up[0],
                           last.down[0], c.classifier[0], c.classifier.back()} ==
        std::vector<float>{0, 1200, 1248, 1264, 1288, 1312, 1324, 1336, 1356, 1376, 2399});
}

TEST_CASE("byte checkpoint: a wrong header is named", "[examples][checkpoint]") {
  check_refused("PK\3\4 an archive", {"not a checkpoint", "'PK\\x03\\x04 an '", "'FROPE-LM'"});
  check_refused(with_header(0, 2), {"version is 2", "reads version 1"});
  check_refused(with_header(1, 0), {"number of layers is 0", "[1, 256]"});
  check_refused(with_header(2, 0xFFFFFFFF), {"width is 4294967295"});
  check_refused(with_header(2, 6), {"width is 6", "even multiple of the 2 window heads"});
  check_refused(with_header(9, 2), {"frequencies is 2", "[0, 1]"});
  for (std::size_t at = 1; at < 9; ++at) check_refused(with_header(at, 0), {" is 0; it must be"});
  check_refused(with_header(3, 65536), {"truncated", "sizes in its header"});
}

TEST_CASE("byte checkpoint: lost, added and changed bytes are named", "[examples][checkpoint]") {
  const std::string good = File().bytes();
  for (std::size_t size = 0; size < good.size(); size += size < 60 ? 1 : 997) {
    check_refused(good.substr(0, size), {"truncated"});
  }
  check_refused(good.substr(0, good.size() - 1), {"truncated", "9923 bytes", "need 9924"});
  check_refused(good + "\n", {"trailing bytes", "9925 bytes", "need 9924"});
  // In the window's size, the logit bound, a weight and the checksum itself.
  for (const std::size_t at : std::vector<std::size_t>{24, 50, 5000, 9923}) {
    std::string changed = good;
    changed[at] ^= 1;
    check_refused(changed, {"damaged", "checksum"});
  }
}

TEST_CASE("byte checkpoint: numbers that are not finite are named", "[examples][checkpoint]") {
  File file;
  file.weights.back() = -std::numeric_limits<float>::infinity();
  check_refused(file.bytes(), {"entry 1023 of the classifier is -inf"});
  file.weights[1290] = std::numeric_limits<float>::quiet_NaN();
  check_refused(file.bytes(), {"entry 2 of the global heads' K of layer 1 is nan"});
  file.frequency = std::numeric_limits<double>::infinity();
  check_refused(file.bytes(), {"entry 0 of the frequencies is inf"});
  file.logit_bound = std::numeric_limits<double>::quiet_NaN();
  check_refused(file.bytes(), {"logit bound is nan", "(0, 16]"});
}

}  // namespace test_byte_checkpoint
