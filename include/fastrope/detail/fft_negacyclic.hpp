// The library's own transform, for convolutions that are free to choose their length.
//
// A real signal of N = 2M entries is a polynomial modulo xᴺ + 1. Its remainder modulo xᴹ − i holds
// as much, and has the two halves of the signal as its real and imaginary parts. Each level of the
// transform splits every modulus xˢ − ρ, a node, into a few of lower degree, until M values are
// left. Their entrywise product is a convolution in which what wraps round changes its sign.
//
// The order of the values does not matter to a product, so all of it is in place, and nothing is
// sorted. The levels go depth first, so that a node soon fits in the cache. The first few are the
// trunk, whose last nodes are the branches. Those end in leaves. A caller can transform a branch,
// multiply it and transform it back, leaf by leaf, while it is at hand.
#pragma once

#include <algorithm>
#include <cmath>
#include <initializer_list>

#include "fastrope/detail/huge_pages.hpp"
#include "fastrope/detail/simd/dispatch.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// The kernels of a set that this processor supports.
template <class Real>
const SpectrumKernels<Real>& spectrum_kernels(InstructionSet set) {
  return *kernels_of<Real, kernel_part::spectrum>(set)->spectrum;
}

/// Returns the first length ≥ at_least that is 512 times a power of two, times 1, 3 or 5.
[[gnu::noinline]] inline Index negacyclic_length(Index at_least) {
  Index best = 0;
  for (const Index odd : {1, 3, 5}) {
    Index candidate = 512 * odd;
    while (candidate < at_least) candidate *= 2;
    if (best == 0 || candidate < best) best = candidate;
  }
  return best;
}

/// Gives the powers of ω = exp(2πi / 4M) from two short tables, a coarse and a fine one. Each power
/// is within 4.2 · 2⁻⁵³ of its true value.
class UnitRoots {
 public:
  struct Root {
    double re;
    double im;
  };

  [[gnu::noinline]] explicit UnitRoots(Index points) {
    while (Index{4} << 2 * shift_ <= 4 * points && Index{128} << shift_ <= points) ++shift_;
    const auto angle = [&](Index power) {
      return 1.5707963267948966 * (static_cast<double>(power) / static_cast<double>(points));
    };
    coarse_.resize(((4 * points - 1) >> shift_) + 1);
    for (Index at = 0; at < coarse_.size(); ++at) {
      // Quarter turns are exact, and a short angle has a small error.
      const Index quarters = ((at << shift_) + points / 2) / points;
      const double rest = angle((at << shift_) - quarters * points);
      Root root{std::cos(rest), std::sin(rest)};
      for (Index turn = 0; turn < quarters; ++turn) root = {-root.im, root.re};
      coarse_[at] = root;
    }
    fine_.resize(Index{1} << shift_);
    for (Index at = 0; at < fine_.size(); ++at) {
      const double half = std::sin(angle(at) / 2);
      fine_[at] = {-2 * half * half, std::sin(angle(at))};
    }
  }

  /// Returns ω^power, for 0 ≤ power < 4M.
  Root operator()(Index power) const {
    const Root a = coarse_[power >> shift_];
    const Root b = fine_[power & (fine_.size() - 1)];
    return {a.re + (a.re * b.re - a.im * b.im), a.im + (a.re * b.im + a.im * b.re)};
  }

 private:
  int shift_ = 0;
  Buffer<Root> coarse_;
  Buffer<Root> fine_;  // These are stored less 1, which keeps their small digits.
};

/// The levels of a transform, from the root down, and where their twiddles are.
struct FftLevels {
  static constexpr Index longest_leaf = 1024;
  static constexpr int most_trunk_levels = 3;

  struct Level {
    Index radix;
    Index size;      // of a node, in points
    Index twiddles;  // where the first node's are

    Index twiddles_per_node() const { return radix == 4 ? 6 : 2 * radix * radix; }
  };

  Level levels[32] = {};
  int count = 0;
  int leaf = 0;    // the level whose nodes are the leaves; from there on the radix is 4
  int branch = 0;  // the level whose nodes are the branches
  Index twiddles = 0;

  FftLevels() = default;

  [[gnu::noinline]] explicit FftLevels(Index points) {
    for (Index size = points; size > 1; size /= levels[count++].radix) {
      const bool is_power_of_four = (size & 0x5555555555555555) != 0;  // if it is one of two
      const Index radix = size % 5 == 0 ? 5 : size % 3 == 0 ? 3 : is_power_of_four ? 4 : 2;
      levels[count] = {radix, size, twiddles};
      twiddles += round_up(points / size * levels[count].twiddles_per_node(), widest_vector);
      if (radix != 4 || size > longest_leaf) leaf = count + 1;
    }
    branch = std::min(leaf, most_trunk_levels);
  }
};

/// The transforms of one length, which many threads may run at once. The forward transform is
/// pad_and_split() and then forward_leaf() on every leaf. After that, inverse_leaf() on every leaf
/// and then join() give back points() times the signal. In both directions, the leaves of a branch
/// must be taken in rising order, by one thread.
template <class Real>
class NegacyclicFft {
 public:
  explicit NegacyclicFft(const SpectrumKernels<Real>& kernels) : kernels_(kernels) {}

  /// `length` must come from negacyclic_length(). This costs nothing if the length has not changed,
  /// and otherwise less than a transform does. The twiddle factors take little more room than a
  /// signal. From pad_and_split() on, a signal has `gap` unused entries between its two halves.
  void prepare(Index length, Index gap = 0) {
    gap_ = gap;
    if (length == 2 * points_) return;
    points_ = 0;  // in case there is no room
    tree_ = FftLevels(length / 2);
    resize_on_huge_pages(twiddles_, tree_.twiddles);
    const UnitRoots roots(length / 2);
    points_ = length / 2;
    write_twiddles(roots, 0, 0, points_);
  }

  Index points() const { return points_; }
  Index gap() const { return gap_; }
  SplitPoints<Real> points_of(Real* signal) const { return {signal, points_ + gap_}; }
  Index leaf_points() const { return tree_.levels[tree_.leaf].size; }
  Index leaves() const { return points_ / leaf_points(); }
  Index leaves_per_branch() const { return leaves_under(tree_.branch); }

  /// Runs the trunk, on the first `count` entries followed by zeros. They come without a gap, so
  /// any in the second half are moved first.
  void pad_and_split(Real* signal, Index count) const {
    const Index beyond_half = std::max<Index>(count - points_, 0);
    Real* const imaginary = signal + points_ + gap_;
    if (gap_ > 0)
      std::copy_backward(signal + points_, signal + points_ + beyond_half, imaginary + beyond_half);
    std::fill(signal + count - beyond_half, signal + points_, Real{0});
    std::fill(imaginary + beyond_half, imaginary + points_, Real{0});
    walk(signal, 0, 0, false);
  }

  /// Undoes the trunk. The gap stays between the two halves of the signal.
  void join(Real* signal) const { walk(signal, 0, 0, true); }

  /// Splits the nodes of the branch that start with this leaf, and then the leaf. Two levels make
  /// that into widest_vector nodes, which are transposed and go on side by side.
  void forward_leaf(Real* signal, Index leaf) const {
    for (int level = tree_.branch; level < tree_.leaf; ++level) {
      const Index under = leaves_under(level);
      if (leaf % under == 0) run_node(signal, level, leaf / under, false);
    }
    alignas(64) Real room[2 * FftLevels::longest_leaf];
    const SplitPoints<Real> points = points_of(signal).from(leaf * leaf_points());
    const SplitPoints<Real> spare{room, FftLevels::longest_leaf};
    for (int level = tree_.leaf; level < tree_.count; ++level) {
      FftPass<Real> pass = leaf_pass(points, leaf, level);
      if (level == tree_.leaf + 1) pass.out = spare;
      kernels_.forward_by_four(pass);
      if (level == tree_.leaf + 1) transpose(spare, widest_vector, points);
    }
  }

  /// Joins the leaf, and then the nodes of the branch that end with it.
  void inverse_leaf(Real* signal, Index leaf) const {
    alignas(64) Real room[2 * FftLevels::longest_leaf];
    const SplitPoints<Real> points = points_of(signal).from(leaf * leaf_points());
    const SplitPoints<Real> spare{room, FftLevels::longest_leaf};
    for (int level = tree_.count - 1; level >= tree_.leaf; --level) {
      FftPass<Real> pass = leaf_pass(points, leaf, level);
      if (level == tree_.leaf + 1) {
        transpose(points, leaf_points() / widest_vector, spare);
        pass.in = spare;
      }
      kernels_.inverse_by_four(pass);
    }
    for (int level = tree_.leaf - 1; level >= tree_.branch; --level) {
      const Index under = leaves_under(level);
      if ((leaf + 1) % under == 0) run_node(signal, level, leaf / under, true);
    }
  }

 private:
  Index leaves_under(int level) const { return tree_.levels[level].size / leaf_points(); }

  /// Runs one level above the leaves, on one node.
  [[gnu::noinline]] void run_node(Real* signal, int level, Index node, bool inverse) const {
    const FftLevels::Level& own = tree_.levels[level];
    FftPass<Real> pass;
    pass.in = pass.out = points_of(signal).from(node * own.size);
    pass.radix = own.radix;
    pass.child_points = own.size / own.radix;
    pass.twiddles = twiddles_.data() + own.twiddles + node * own.twiddles_per_node();
    if (own.radix != 4) return kernels_.general_pass(pass, inverse);
    inverse ? kernels_.inverse_by_four(pass) : kernels_.forward_by_four(pass);
  }

  /// Runs the trunk from one node down, or for the inverse up to that node.
  [[gnu::noinline]] void walk(Real* signal, int level, Index node, bool inverse) const {
    if (level == tree_.branch) return;
    const Index radix = tree_.levels[level].radix;
    if (!inverse) run_node(signal, level, node, false);
    for (Index child = 0; child < radix; ++child)
      walk(signal, level + 1, node * radix + child, inverse);
    if (inverse) run_node(signal, level, node, true);
  }

  FftPass<Real> leaf_pass(SplitPoints<Real> points, Index leaf, int level) const {
    const FftLevels::Level& own = tree_.levels[level];
    const Index nodes = Index{1} << 2 * (level - tree_.leaf);
    FftPass<Real> pass;
    pass.in = pass.out = points;
    pass.side_by_side = nodes >= widest_vector;
    pass.nodes = pass.side_by_side ? nodes / widest_vector : nodes;
    pass.child_points = own.size / 4 * (pass.side_by_side ? widest_vector : 1);
    pass.twiddles = twiddles_.data() + own.twiddles + 6 * nodes * leaf;
    return pass;
  }

  /// Transposes a leaf, which is read as a matrix with this many rows.
  void transpose(SplitPoints<Real> from, Index rows, SplitPoints<Real> to) const {
    const Index width = leaf_points() / rows;
    kernels_.transpose({from.data, width, rows, width}, to.data, rows);
    kernels_.transpose({from.data + from.imaginary, width, rows, width}, to.data + to.imaginary,
                       rows);
  }

  /// Writes the twiddle factors of the node whose modulus is xˢ − ω^power, and of all nodes below
  /// it. The modulus of child k has the k-th root of that number. The node is cut into one run of
  /// points for each child, and child k is the polynomial with those runs as coefficients, at its
  /// root.
  [[gnu::noinline]] void write_twiddles(const UnitRoots& roots, int level, Index node,
                                        Index power) {
    const FftLevels::Level& own = tree_.levels[level];
    Real* to = twiddles_.data() + own.twiddles + node * own.twiddles_per_node();
    Index step = 1;
    if (const int depth = 2 * (level - tree_.leaf - 2); depth >= 0) {
      const Index subtree = node >> depth;
      const Index place = (subtree / widest_vector << depth) + node - (subtree << depth);
      step = widest_vector;
      to = twiddles_.data() + own.twiddles + 6 * place * step + subtree % widest_vector;
    }
    const auto write = [&](Index exponent) {
      const UnitRoots::Root root = roots(exponent);
      to[0] = static_cast<Real>(root.re);
      to[step] = static_cast<Real>(root.im);
      to += 2 * step;
    };
    for (Index j = 1; j < 4 && own.radix == 4; ++j) write(power / 4 * j);
    for (Index child = 0; child < own.radix && level + 1 < tree_.count; ++child) {
      const Index whole = power + 4 * points_ * child;
      const Index root = own.radix == 4 ? whole / 4 : whole / own.radix;
      for (Index j = 0; j < own.radix && own.radix != 4; ++j) write(root * j % (4 * points_));
      write_twiddles(roots, level + 1, node * own.radix + child, root);
    }
  }

  const SpectrumKernels<Real>& kernels_;
  Index points_ = 0;
  Index gap_ = 0;
  FftLevels tree_;
  Buffer<Real> twiddles_;
};

}  // namespace fastrope::FASTROPE_DETAIL
