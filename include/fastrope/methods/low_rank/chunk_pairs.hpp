// Says which chunks of queries and of keys meet through their sums in low_rank's backward pass. Two
// chunks meet if every query of the one sees every key of the other. The pairs at the edges of what
// a chunk of queries sees are left to the exact kernel.
#pragma once

#include <algorithm>

#include "fastrope/methods/low_rank/key_sums.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Some tokens of one side, and the chunks of the other side that they meet. Along a list of these,
/// neither end of `meets` ever falls.
struct Chunk {
  Span tokens;
  Span meets;
};

struct ChunkPairs {
  Buffer<Chunk> queries;
  Buffer<Chunk> keys;

  /// Chunks have this `length`, unless all queries see all keys. The length is then chosen to give
  /// each thread several chunks.
  ChunkPairs(const Head& head, Index length, int threads) {
    const Index m = head.m();
    const Index n = head.n();
    // A chunk of queries starts where the keys that they see end with a chunk.
    Index start = (head.band.lowest - 1) % length;
    if (head.keys_of(0).within(head.keys_of(m - 1)).size() == n) {
      const Index blocks = ceil_div(std::max(m, n), 4 * Index{threads} * tokens_per_block);
      length = std::min(blocks, most_blocks_per_chunk) * tokens_per_block;
      start = 0;
    }
    keys.resize(ceil_div(n, length));
    queries.resize(ceil_div(m - start, length));
    for (Index at = 0; at < queries.size(); ++at) {
      const Span rows = Span{start, m}.nth(at, length).within({0, m});
      const Index end = head.keys_of(rows.begin).end;
      const Index last = end == n ? keys.size() : end / length;
      queries[at] = {rows,
                     {std::min(ceil_div(head.keys_of(rows.end - 1).begin, length), last), last}};
    }
    Span meets;
    for (Index at = 0; at < keys.size(); ++at) {
      while (meets.begin < queries.size() && queries[meets.begin].meets.end <= at) ++meets.begin;
      while (meets.end < queries.size() && queries[meets.end].meets.begin <= at) ++meets.end;
      keys[at] = {Span{0, n}.nth(at, length), meets};
    }
  }

  /// Returns the later edge of a chunk of queries: the keys that some of them see after the chunks
  /// that it meets. No two chunks of queries share such a key.
  Span diagonal(const Head& head, Index chunk) const {
    const Chunk& own = queries[chunk];
    return seen(head, own).within({start_of(head, own.meets.end), head.n()});
  }

  /// Returns the earlier edge, which comes before the chunks that it meets. Only neighbouring
  /// chunks of queries share such a key.
  Span trailing(const Head& head, Index chunk) const {
    const Chunk& own = queries[chunk];
    return seen(head, own).within({0, start_of(head, own.meets.begin)});
  }

  /// Reverses both lists. Under a causal mask, a chunk of keys meets the last chunks of queries.
  /// Afterwards it meets the first ones, so that a running total can serve it.
  void reverse() {
    reverse(queries, keys.size());
    reverse(keys, queries.size());
  }

 private:
  static Span seen(const Head& head, const Chunk& chunk) {
    return head.keys_of(chunk.tokens.begin, chunk.tokens.end - 1);
  }

  Index start_of(const Head& head, Index chunk) const {
    return chunk < keys.size() ? keys[chunk].tokens.begin : head.n();
  }

  static void reverse(Buffer<Chunk>& chunks, Index others) {
    std::reverse(chunks.data(), chunks.data() + chunks.size());
    for (Index at = 0; at < chunks.size(); ++at)
      chunks[at].meets = {others - chunks[at].meets.end, others - chunks[at].meets.begin};
  }
};

}  // namespace fastrope::FASTROPE_DETAIL
