// The examples' .npy reader and writer.
#include <cstdint>
#include <filesystem>
#include <random>
#include <string>
#include <vector>

#include "../examples/support/npy.hpp"
#include "byte_strings.hpp"
#include "support/catch.hpp"

namespace test_npy {

using example::Index;
using example::NpyArray;
using example::parse_npy;
using support::bytes_of;
using Shape = std::vector<Index>;

std::string file_with(const std::string& header, const std::string& data = "", char version = 1) {
  const std::string size = bytes_of<std::uint32_t>({static_cast<std::uint32_t>(header.size())});
  return "\x93NUMPY" + std::string{version, 0} + size.substr(0, version == 1 ? 2 : 4) + header +
         data;
}

std::string header_of(const std::string& descr, const std::string& shape, bool fortran = false) {
  return "{'descr': '" + descr + "', 'fortran_order': " + (fortran ? "True" : "False") +
         ", 'shape': " + shape + ", }  \n";
}

void check_refused(const std::string& bytes, std::initializer_list<const char*> phrases) {
  support::check_throws<fastrope::FormatError>([&] { parse_npy(bytes); }, phrases);
}

TEST_CASE("npy: every element type, byte order, axis order and version", "[examples][npy]") {
  const bool big = GENERATE(false, true);
  const bool fortran = GENERATE(false, true);
  const auto version = static_cast<char>(GENERATE(1, 2, 3));
  const std::vector<double> stored{1, -2, 0.5, 4, 0x1p-24, 65504};
  const std::vector<double> transposed{1, 0.5, 0x1p-24, -2, 4, 65504};
  const auto check = [&](const std::string& type, const std::string& data) {
    const std::string header = header_of((big ? ">" : "<") + type, "(2, 3)", fortran);
    const NpyArray array = parse_npy(file_with(header, data, version));
    CHECK(array.shape == Shape{2, 3});
    CHECK(array.element_bytes() * 6 == example::length(data));
    CHECK(array.values() == (fortran ? transposed : stored));
  };
  check("f2", bytes_of<std::uint16_t>({0x3C00, 0xC000, 0x3800, 0x4400, 0x0001, 0x7BFF}, big));
  check("f4", bytes_of<float>({1, -2, 0.5F, 4, 0x1p-24F, 65504}, big));
  check("f8", bytes_of(stored, big));
}

TEST_CASE("npy: headers as other writers spell them", "[examples][npy]") {
  const std::string data = bytes_of<float>({3, 4});
  for (const std::string& header :
       {std::string(R"({"shape":(1,2,),"fortran_order":False,"descr":"<f4"})"),
        header_of("<f4", "(1L, 2L)"), header_of("<f4", "( 1 , 2 )") + std::string(70000, ' ')}) {
    const NpyArray array = parse_npy(file_with(header, data, 2));
    CHECK(array.shape == Shape{1, 2});
    CHECK(array.values() == std::vector<double>{3, 4});
  }
  CHECK(parse_npy(file_with(header_of("<f4", "()"), data.substr(4))).values().at(0) == 4);
  CHECK(parse_npy(file_with(header_of("<f4", "(0, 9223372036854775807, 4)"))).values().empty());
}

TEST_CASE("npy: axes become batch, head, token and coordinate", "[examples][npy]") {
  using fastrope::Layout;
  const auto extents_and_steps = [](const Shape& shape, Layout layout, bool fortran = false) {
    const NpyArray array{shape, std::vector<float>(120), fortran};
    const fastrope::ConstTensorView view = array.view(layout);
    const fastrope::Shape& e = view.shape();
    const fastrope::Strides& s = view.strides();
    return Shape{e.batch, e.heads, e.tokens, e.coordinates, s.batch, s.head, s.token, s.coordinate};
  };
  CHECK(extents_and_steps({2, 3, 4, 5}, Layout::heads_first) == Shape{2, 3, 4, 5, 60, 20, 5, 1});
  CHECK(extents_and_steps({2, 3, 4, 5}, Layout::tokens_first) == Shape{2, 4, 3, 5, 60, 5, 20, 1});
  CHECK(extents_and_steps({6, 4, 5}, Layout::heads_first, true) == Shape{1, 6, 4, 5, 0, 1, 6, 24});
  CHECK(extents_and_steps({24, 5}, Layout::tokens_first) == Shape{1, 1, 24, 5, 0, 0, 5, 1});
  support::check_throws<fastrope::FormatError>(
      [&] {
        extents_and_steps({1, 2, 3, 4, 5}, Layout::heads_first);
      },
      {"2, 3 or 4 axes"});
}

TEST_CASE("npy: a file cut anywhere is refused", "[examples][npy]") {
  const std::string whole = file_with(header_of("<f8", "(1, 2)"), bytes_of<double>({1, 2}), 2);
  check_refused("", {"empty"});
  for (std::size_t size = 1; size < whole.size(); ++size) {
    check_refused(whole.substr(0, size), {"truncated"});
  }
  check_refused(whole + "abc", {"3 bytes follow"});
}

TEST_CASE("npy: anything else is refused with its cause", "[examples][npy]") {
  check_refused("PK\3\4....", {".npz"});
  check_refused("\x1b[2J...", {"not a .npy file", "\\x1b[2J"});
  check_refused(file_with("", "", 4), {"version is 4.0"});
  check_refused(std::string("\x93NUMPY\2\0\xff\xff\xff\xff", 12), {"4294967295 bytes"});
  for (const char* descr : {"<i4", "|b1", "<c8", "<f16", "|O", "|V2", "<U3", "f4", ""}) {
    check_refused(file_with(header_of(descr, "(0,)")), {"element type", descr});
  }
  check_refused(file_with("{'descr': [('a', '<f4')]}"), {"named fields"});
  check_refused(file_with("{'descr': '<f4', 'shape': ()}"), {"lacks", "fortran_order"});
  check_refused(file_with("{'shape': (), 'shape': ()}"), {"'shape'", "repeated"});
  check_refused(file_with("{'fortran_order': 0}"), {"True or False"});
  check_refused(file_with("{'descr"), {"malformed", "its end"});
  check_refused(file_with(header_of("<f4", "(0,)") + "x"), {"nothing more"});
  for (const char* shape : {"(-1, 2)", "(1.5,)", "(1 2)", "(,)", "[1]", "(9223372036854775808,)"}) {
    check_refused(file_with(header_of("<f4", shape)), {"malformed"});
  }
  check_refused(file_with(header_of("<f4", example::python_tuple(Shape(65, 1)))), {"64 axes"});
  check_refused(file_with(header_of("<f4", "(1000000, 1000000)")), {"4000000000000 bytes"});
  check_refused(file_with(header_of("<f4", "(4294967296, 4294967296)")), {"overflows"});
}

TEST_CASE("npy: a file is replaced whole or not at all", "[examples][npy]") {
  namespace fs = std::filesystem;
  const fs::path folder = fs::temp_directory_path() / example::text("npy-", std::random_device()());
  REQUIRE(fs::create_directory(folder));
  const std::string path = folder / "a.npy";
  const NpyArray array{{2, 3}, std::vector<double>{1, 2, 3, 4, 5, 6}, true};
  example::write_npy(path, array);
  example::OutputFile(path).write("never committed");
  CHECK(fs::file_size(path) == 128 + 6 * 8);
  CHECK(example::read_npy(path).values() == std::vector<double>{1, 3, 5, 2, 4, 6});
  CHECK(fs::remove_all(folder) == 2);
}

}  // namespace test_npy
