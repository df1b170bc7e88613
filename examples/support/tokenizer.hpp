// The tokenizer files of llama2.c: scored pieces of text that merge pair by pair.
#pragma once

#include <cmath>
#include <cstdint>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "bytes.hpp"

namespace example {

class Tokenizer {
 public:
  /// Opens every text, and so also ends the one before.
  static constexpr Index start_token = 1;

  /// The file does not say how many tokens it holds; the checkpoint does. Allocates in proportion
  /// to `bytes`. Throws FormatError with the cause.
  Tokenizer(std::string_view bytes, Index vocabulary) {
    if (vocabulary <= start_token) refuse("a vocabulary of ", vocabulary, " lacks the start token");
    ByteReader reader(bytes);
    longest_ = reader.number<std::int32_t>("the longest piece's length");
    for (Index token = 0; token < vocabulary; ++token) {
      const std::string what = text("token ", token, " of the checkpoint's ", vocabulary);
      const auto score = reader.number<float>(what);
      const Index size = reader.number<std::int32_t>(what);
      if (!std::isfinite(score)) refuse(what, " has the score ", score, "; it must be finite");
      if (size < 0 || size > longest_) {
        refuse(what, " has the length ", size, "; it must lie in [0, ", longest_, "]");
      }
      pieces_.emplace_back(reader.take(size, what));
      scores_.push_back(score);
      tokens_.emplace(pieces_.back(), token);
    }
    if (reader.remaining() > 0) {
      refuse(reader.remaining(), " bytes follow the checkpoint's ", vocabulary,
             " tokens; the tokenizer belongs to another model");
    }
    for (int byte = 0; byte < 256; ++byte) {
      const auto c = static_cast<char>(byte);
      if (const auto token = find(byte_piece(c))) bytes_.emplace(*token, c);
    }
  }

  /// No token spells more bytes.
  Index longest_piece() const { return longest_; }

  /// The start token, then UTF-8 `prompt` after a space. Quadratic in its length.
  /// Throws std::invalid_argument for a character that no tokens spell.
  std::vector<Index> encode(const std::string& prompt) const {
    std::vector<Index> tokens{start_token};
    const std::string spaced = prompt.empty() ? "" : " " + prompt;
    for (std::size_t first = 0, last = 0; first < spaced.size(); first = last) {
      ++last;
      while (last < spaced.size() && (spaced[last] & 0xC0) == 0x80) ++last;  // continuation bytes
      append_character(spaced.substr(first, last - first), tokens);
    }
    while (merge_best_pair(tokens)) {
    }
    return tokens;
  }

  /// What `token` adds to a text that ends in `previous`. Throws std::out_of_range if unknown.
  std::string decode(Index previous, Index token) const {
    if (token == start_token) return "\n";
    const auto byte = bytes_.find(token);
    std::string piece = pieces_.at(to_size(token));
    if (byte != bytes_.end()) piece.assign(1, byte->second);
    return previous == start_token && starts_with(piece, " ") ? piece.substr(1) : piece;
  }

 private:
  /// <0x0A> and its like stand for single bytes.
  static std::string byte_piece(char byte) {
    constexpr std::string_view digits = "0123456789ABCDEF";
    const std::size_t value = static_cast<unsigned char>(byte);
    return {'<', '0', 'x', digits[value / 16], digits[value % 16], '>'};
  }

  std::optional<Index> find(const std::string& piece) const {
    const auto found = tokens_.find(piece);
    if (found == tokens_.end()) return std::nullopt;
    return found->second;
  }

  void append_character(const std::string& character, std::vector<Index>& tokens) const {
    if (const auto whole = find(character)) return tokens.push_back(*whole);
    for (const char byte : character) {
      const auto token = find(byte_piece(byte));
      if (!token) refuse<std::invalid_argument>("the tokenizer cannot spell ", quote(character));
      tokens.push_back(*token);
    }
  }

  bool merge_best_pair(std::vector<Index>& tokens) const {
    std::size_t best_place = 0;
    Index best = 0;
    for (std::size_t at = 1; at + 1 < tokens.size(); ++at) {
      const auto merged = find(pieces_[to_size(tokens[at])] + pieces_[to_size(tokens[at + 1])]);
      if (merged && (best_place == 0 || scores_[to_size(*merged)] > scores_[to_size(best)])) {
        best_place = at;
        best = *merged;
      }
    }
    if (best_place == 0) return false;
    tokens[best_place] = best;
    tokens.erase(tokens.begin() + static_cast<Index>(best_place) + 1);
    return true;
  }

  Index longest_ = 0;
  std::vector<std::string> pieces_;
  std::vector<float> scores_;
  std::unordered_map<std::string, Index> tokens_;
  std::unordered_map<Index, char> bytes_;
};

}  // namespace example
