// Version 1 of a saved stream, as docs/streaming.md describes it: little-endian 64-bit words.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <istream>
#include <ostream>
#include <string>
#include <vector>

#include "fastrope/detail/checksum.hpp"
#include "fastrope/extensions/stream/stream.hpp"

namespace fastrope::FASTROPE_DETAIL {

inline constexpr std::uint64_t stream_magic = 0x45504F5254534146;  // "FASTROPE"
inline constexpr Index stream_version = 1;
/// The fields of StreamModel::identity() before the frequencies.
inline constexpr std::size_t stream_header_fields = 11;

class WordWriter {
 public:
  void word(std::uint64_t value) {
    for (int shift = 0; shift < 64; shift += 8) bytes.push_back(static_cast<char>(value >> shift));
    checksum_.add(value);
  }
  void integer(Index value) { word(static_cast<std::uint64_t>(value)); }
  void reals(const double* values, std::size_t count) {
    for (std::size_t at = 0; at < count; ++at) word(bits_of(values[at]));
  }
  void seal() { word(checksum_.value()); }

  std::string bytes;

 private:
  Checksum checksum_;
};

class WordReader {
 public:
  explicit WordReader(std::istream& in) : in_(in) {}

  std::uint64_t word() {
    std::array<char, 8> bytes{};
    const std::streamsize got = in_.good() ? in_.rdbuf()->sgetn(bytes.data(), 8) : 0;
    offset_ += got;
    if (got != 8)
      fail<FormatError>("the saved state is truncated or unreadable: it ends after ", offset_,
                        " bytes");
    std::uint64_t value = 0;
    for (std::size_t at = 8; at-- > 0;) value = value << 8 | static_cast<unsigned char>(bytes[at]);
    checksum_.add(value);
    return value;
  }
  Index integer() { return static_cast<Index>(word()); }
  double real() {
    const std::uint64_t bits = word();
    double value = 0;
    std::memcpy(&value, &bits, sizeof value);
    all_finite = all_finite && std::isfinite(value);
    return value;
  }
  void check_seal(const char* part) {
    const std::uint64_t expected = checksum_.value();
    if (word() != expected)
      fail<FormatError>("the saved state was altered: the checksum of its ", part,
                        " does not match");
  }

  bool all_finite = true;

 private:
  std::istream& in_;
  Index offset_ = 0;
  Checksum checksum_;
};

/// Visits the places of the sums in their stored order, which is not that of memory.
template <class Visit>
void for_each_sum(const FeatureMap& map, const Visit& visit) {
  for (Index f = 0; f < map.monomials.size(); ++f) {
    for (Index c = 0; c < map.columns; ++c) visit(to_size(map.at(f, c)));
  }
  for (int k = 0; k <= map.monomials.degree(); ++k) visit(to_size(map.moments_at() + k));
}

inline void save_stream(const Stream& stream, std::ostream& out) {
  const StreamContents& contents = stream.contents;
  const auto identity = stream.model->identity();
  WordWriter writer;
  writer.word(stream_magic);
  writer.integer(stream_version);
  for (std::size_t at = 0; at < stream_header_fields; ++at) writer.reals(&identity[at].value, 1);
  for (const Index count : {contents.position, length(contents.ranges), contents.pending})
    writer.integer(count);
  writer.seal();
  for (std::size_t at = stream_header_fields; at < identity.size(); ++at)
    writer.reals(&identity[at].value, 1);
  for (const Span range : contents.ranges) {
    writer.integer(range.begin);
    writer.integer(range.end);
  }
  for (const ValueColumn& column : contents.values)
    writer.reals(std::array{column.centre, column.low, column.high}.data(), 3);
  writer.reals(contents.tokens.data(), contents.tokens.size());
  writer.reals(&stream.sums.additions, 1);
  for_each_sum(stream.model->map,
               [&](std::size_t at) { writer.reals(&stream.sums.entries[at], 1); });
  writer.seal();
  if (!out.write(writer.bytes.data(), length(writer.bytes)).flush())
    throw std::ios_base::failure("fastrope: the state could not be written");
}

/// A checksum does not vouch for the writer, so what the code relies on is checked as well.
inline void check_loaded(Stream& stream, bool all_finite) {
  const auto require = [](bool holds, const char* what) {
    if (!holds) fail<FormatError>("the saved state is inconsistent: ", what);
  };
  const StreamContents& contents = stream.contents;
  require(all_finite, "it holds a number that is not finite");
  require(contents.position >= -limits::position && contents.position <= limits::position,
          "its position is out of range");
  Index end = -limits::position - 1;
  Index keys = 0;
  for (const Span range : contents.ranges) {
    require(range.begin > end && range.end > range.begin && range.end <= contents.position,
            "its ranges of positions are out of order");
    end = range.end;
    keys += range.size();
  }
  stream.sums.keys = static_cast<double>(keys - contents.pending);
  require(stream.sums.entries[to_size(stream.model->map.moments_at())] == stream.sums.keys &&
              stream.sums.keys >= 0 && stream.sums.additions >= 0,
          "its sums are not over as many keys as its ranges hold");
  for (const ValueColumn& column : contents.values) {
    require(column.low <= 0 && column.high >= 0 &&
                column.high - column.low <= stream.model->options.value_span * norm_slack,
            "its values span too much");
  }
}

/// A rope's numbers come from pow() and log(), whose last digits differ between platforms.
inline bool agrees(const StreamModel::Field& own, double saved) {
  const bool may_be_rounded = own.logit_slope + own.slope_per_position > 0;
  return std::abs(saved - own.value) <= (may_be_rounded ? 0x1p-46 * std::abs(own.value) : 0);
}

/// Keys that were turned by slightly different numbers have slightly different logits, and so
/// weights. That relative error joins the rounding of the sums, which every later bound counts.
inline void allow_for_other_rounding(Stream& stream, const std::vector<double>& saved) {
  const std::vector<Span>& ranges = stream.contents.ranges;
  if (ranges.empty()) return;
  const auto farthest =
      static_cast<double>(std::max(std::abs(ranges.front().begin), std::abs(ranges.back().end)));
  const auto identity = stream.model->identity();
  double of_factor = 0;
  double of_angles = 0;  // Each pair turns on its own, so only the largest angle counts.
  for (std::size_t at = 0; at < saved.size(); ++at) {
    const double difference = std::abs(saved[at] - identity[at].value);
    of_factor += difference * identity[at].logit_slope;
    of_angles = std::max(of_angles, difference * identity[at].slope_per_position * farthest);
  }
  if (of_factor + of_angles == 0) return;
  stream.fold_pending();
  stream.sums.additions += 2 * std::expm1(of_factor + of_angles) / unit_roundoff<double>;
}

inline Stream load_stream(const std::shared_ptr<const StreamModel>& model, std::istream& in) {
  const DefaultArithmetic arithmetic;
  WordReader reader(in);
  if (reader.word() != stream_magic)
    fail<FormatError>("this is not a saved state: it does not start with FASTROPE");
  const Index version = reader.integer();
  if (version != stream_version)
    fail<FormatError>("the saved state has format version ", version,
                      "; this release reads version ", stream_version);
  const auto identity = model->identity();
  std::vector<double> fields;
  const auto check_fields = [&] {
    for (std::size_t at = 0; at < fields.size(); ++at) {
      if (!agrees(identity[at], fields[at]))
        fail<FormatError>("the saved state does not match: ", identity[at].name, " is ",
                          AllDigits{fields[at]}, " there and ", AllDigits{identity[at].value},
                          " here");
    }
  };
  while (fields.size() < stream_header_fields) fields.push_back(reader.real());
  Stream stream(model);
  StreamContents& contents = stream.contents;
  contents.position = reader.integer();
  const Index ranges = reader.integer();
  contents.pending = reader.integer();
  reader.check_seal("header");
  check_fields();
  if (ranges < 0 || ranges > most_stream_ranges || contents.pending < 0 ||
      contents.pending >= keys_per_sum) {
    fail<FormatError>("the saved state is inconsistent: it claims ", ranges, " ranges and ",
                      contents.pending, " pending keys");
  }
  while (fields.size() < identity.size()) fields.push_back(reader.real());
  for (Index at = 0; at < ranges; ++at)
    contents.ranges.push_back({reader.integer(), reader.integer()});
  for (Index c = 0; c < model->dv && ranges > 0; ++c)
    contents.values.push_back({reader.real(), 1, reader.real(), reader.real()});
  for (Index at = 0; at < contents.pending * (model->d + model->dv); ++at)
    contents.tokens.push_back(reader.real());
  stream.sums.additions = reader.real();
  for_each_sum(model->map, [&](std::size_t at) { stream.sums.entries[at] = reader.real(); });
  reader.check_seal("body");
  check_fields();
  check_loaded(stream, reader.all_finite);
  allow_for_other_rounding(stream, fields);
  return stream;
}

}  // namespace fastrope::FASTROPE_DETAIL
