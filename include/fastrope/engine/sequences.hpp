// Where each sequence of a call has its tokens: in a batch entry, packed beside others, or in
// pages.
#pragma once

#include <algorithm>
#include <vector>

#include "fastrope/core/checks.hpp"
#include "fastrope/core/rows.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The tokens of one sequence, as a part of one batch entry.
struct Placement {
  Index batch = 0;
  Span tokens;
  Index room_end = 0;  // the tokens from tokens.end up to this one are padding
};

/// Some sequences of a call, by their numbers.
struct SequenceList {
  const Index* numbers = nullptr;
  Index count = 0;

  const Index* begin() const { return numbers; }
  const Index* end() const { return numbers + count; }
};

/// Refers to the options, which must outlive it.
class Sequences {
 public:
  /// Throws InvalidArgument for starts, lengths or a page table that do not fit the shapes.
  Sequences(const Shape& q, const Shape& k, const Options& options)
      : options_(options),
        q_(q),
        k_(k),
        count_(options.query_starts.empty() ? q.batch : length(options.query_starts) - 1) {
    check_starts("options.query_starts", options.query_starts, "Q", q);
    if (count_ * q.heads > limits::heads) {
      fail<LimitExceeded>("options.query_starts makes ", count_ * q.heads,
                          " heads in all; the limit is ", limits::heads);
    }
    if (is_paged()) {
      take_page_table();
    } else if (options.key_starts.empty()) {
      check_same("K", k.batch, "batch entries",
                 options.query_starts.empty() ? "Q" : "options.query_starts has sequences", count_);
    } else {
      check_same("options.key_starts", length(options.key_starts) - 1, "sequences", "Q", count_);
      check_starts("options.key_starts", options.key_starts, "K", k);
    }
    check_lengths("options.query_lengths", options.query_lengths, options.query_starts, q);
    check_lengths("options.key_lengths", options.key_lengths, options.key_starts, k_);
  }

  Index count() const { return count_; }
  bool is_paged() const { return !options_.page_table.empty(); }

  /// The shape that masks and positions index the keys by: K's own or, if it is paged, that of a
  /// batch with each sequence's pages laid end to end.
  const Shape& key_shape() const { return k_; }

  Placement queries(Index sequence) const {
    return place(options_.query_starts, options_.query_lengths, q_, sequence);
  }
  Placement keys(Index sequence) const {
    return place(options_.key_starts, options_.key_lengths, k_, sequence);
  }

  /// Refuses a page outside the cache, among those that hold these keys of a sequence. No other
  /// page is read, so an engine may have freed those behind a window.
  void check_pages(Index sequence, Span keys, const Shape& cache) const {
    if (!is_paged() || keys.size() == 0) return;
    const Index first = sequence * (k_.tokens / page_tokens_);
    for (Index page = keys.begin / page_tokens_; page < ceil_div(keys.end, page_tokens_); ++page)
      check_entry("options.page_table", options_.page_table, to_size(first + page), 0,
                  cache.batch - 1);
  }

  /// Of a view that is laid out as K is. An extent of 1 repeats.
  Pages pages_of(const ConstTensorView& view) const {
    return {options_.page_table.data(), page_tokens_,
            view.shape().batch > 1 ? view.strides().batch : 0};
  }

  /// One head of such a view, for the `tokens` of a batch entry of key_shape(). The result refers
  /// to `pages`, which is pages_of(view).
  [[gnu::noinline]] Rows key_rows(const ConstTensorView& view, const Pages& pages, Index batch,
                                  Index head, Span tokens) const {
    Rows rows = head_of(view, is_paged() ? 0 : batch, head);
    if (is_paged()) {
      rows.pages = &pages;
      rows.first_slot = batch * k_.tokens;
    }
    return rows.rows(tokens);
  }

 private:
  static Placement place(const std::vector<Index>& starts, const std::vector<Index>& lengths,
                         const Shape& shape, Index sequence) {
    const std::size_t at = to_size(sequence);
    const Span room = starts.empty() ? Span{0, shape.tokens} : Span{starts[at], starts[at + 1]};
    const Index end = lengths.empty() ? room.end : room.begin + lengths[at];
    return {starts.empty() ? sequence : 0, {room.begin, end}, room.end};
  }

  static void check_starts(const char* name, const std::vector<Index>& starts, const char* tensor,
                           const Shape& shape) {
    if (starts.empty()) return;
    if (shape.batch != 1)
      fail(tensor, " has ", shape.batch, " batch entries; with ", name, " it must have 1");
    for (std::size_t s = 0; s < starts.size(); ++s) {
      const bool rises = s == 0 ? starts[s] == 0 : starts[s] >= starts[s - 1];
      if (rises && (s + 1 < starts.size() || starts[s] == shape.tokens)) continue;
      fail(name, "[", s, "] is ", starts[s], "; the starts must go from 0 to the ", shape.tokens,
           " tokens of ", tensor, ", and never fall");
    }
  }

  void check_lengths(const char* name, const std::vector<Index>& lengths,
                     const std::vector<Index>& starts, const Shape& shape) const {
    if (!lengths.empty()) check_same(name, length(lengths), "entries", "the batch", count_);
    for (std::size_t s = 0; s < lengths.size(); ++s)
      check_entry(name, lengths, s, 0, starts.empty() ? shape.tokens : starts[s + 1] - starts[s]);
  }

  void take_page_table() {
    const Index entries = length(options_.page_table);
    if (!options_.key_starts.empty())
      fail("options.page_table and options.key_starts are both set; give only one");
    if (options_.key_lengths.empty())
      fail("options.page_table is set; it needs options.key_lengths");
    if (count_ == 0 || entries % count_ != 0) {
      fail("options.page_table has ", entries, " entries; it needs the same number for each of ",
           count_, " sequences");
    }
    page_tokens_ = k_.tokens;
    if (page_tokens_ == 0) fail("K has 0 tokens in a page; options.page_table needs at least 1");
    if (entries / count_ > limits::tokens / page_tokens_) {
      fail<LimitExceeded>("options.page_table has ", entries / count_, " pages of ", page_tokens_,
                          " tokens for each sequence; the limit is ", limits::tokens, " tokens");
    }
    k_.batch = count_;
    k_.tokens = entries / count_ * page_tokens_;
  }

  const Options& options_;
  Shape q_;
  Shape k_;
  Index count_;
  Index page_tokens_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL
