// A saved state as a string of bytes, for anything that has save(ostream) and load(istream).
#pragma once

#include <sstream>
#include <string>

namespace fastrope::FASTROPE_DETAIL {

template <class State>
std::string saved_bytes(const State& state) {
  std::ostringstream out;
  state.save(out);
  return out.str();
}

template <class State>
void load_bytes(State& state, const std::string& bytes) {
  std::istringstream in(bytes);
  state.load(in);
}

}  // namespace fastrope::FASTROPE_DETAIL
