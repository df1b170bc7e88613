// Step one, resolve: a call's arguments, checked once for all its heads.
#pragma once

#include "fastrope/core/option_table.hpp"
#include "fastrope/core/staged_output.hpp"
#include "fastrope/engine/sequences.hpp"
#include "fastrope/methods/method.hpp"
#include "fastrope/position/weights_ref.hpp"

namespace fastrope::FASTROPE_DETAIL {

struct Work;  // in plan.hpp

/// What a program has compiled for a toolkit; see attention/definitions/toolkit.hpp.
struct CompiledCode {
  MethodList methods;
  /// Takes heads whose weights are rotary in pieces, or returns false if they need the table after
  /// all. Null where the weights are known to be a Rotary.
  bool (*solve_in_pieces)(const Work& work, const RotaryPieces& pieces) = nullptr;
};

/// The batch is left to Sequences.
inline void check_shapes(const Shape& q, const Shape& k, const Shape& v,
                         const AnyWeights& weights) {
  check_same("V", v.batch, "batch entries", "K", k.batch);
  check_same("V", v.heads, "heads", "K", k.heads);
  check_same("V", v.tokens, "rows (tokens)", "K", k.tokens);
  check_same("K", k.coordinates, "columns (coordinates)", "Q", q.coordinates);
  if (q.heads > 0 && (k.heads == 0 || q.heads % k.heads != 0)) {
    fail("Q has ", q.heads, " heads; that must be a multiple of K's ", k.heads);
  }
  if (weights.rotary == nullptr) {
    check_same("Q", q.coordinates, "columns (coordinates)", "the weights' dimension",
               weights.dimension);
  } else {
    check_rotary_fits(*weights.rotary, "Q's", q.coordinates);
  }
}

/// Refers to the arguments, which must outlive it.
struct Problem {
  /// Throws InvalidArgument for shapes and options that break a rule, and MethodUnavailable for a
  /// forced method that the toolkit lacks. The numbers in Q, K and V are not looked at.
  Problem(const Tools& tools, const ConstTensorView& queries, const ConstTensorView& keys,
          const ConstTensorView& values, const WeightsRef& any_weights, const Options& asked)
      : Q(queries),
        K(keys),
        V(values),
        weights(contents_of(any_weights)),
        options(asked),
        sequences(checked_sequences()),
        features(features_of(options)),
        code(*tools.code),
        methods(code.methods.only(tools.allowed.methods)),
        key_pages(sequences.pages_of(K)),
        value_pages(sequences.pages_of(V)) {
    // The definition supports the most, and takes the heads that no other method does.
    const FeatureSet supported = methods.find(Method::naive)->supports;
    if (!features.without(supported).empty()) require_support("attention", supported, options);
    const Index axes = weights.rotary != nullptr ? weights.rotary->axes() : 0;
    check_options(options, {Q.shape(), sequences.key_shape(), K.shape(), axes},
                  features.with({feature::basic}));
    if (options.method != Method::automatic && methods.find(options.method) == nullptr)
      fail<MethodUnavailable>("options.method is ", to_string(options.method),
                              "; it must be one the toolkit has");
    if (options.value_bounds) bound_pages = sequences.pages_of(*options.value_bounds);
  }

  Index heads() const { return sequences.count() * Q.shape().heads; }
  Index heads_per_key() const { return Q.shape().heads / std::max<Index>(K.shape().heads, 1); }
  Shape output_shape() const {
    return {Q.shape().batch, Q.shape().heads, Q.shape().tokens, V.shape().coordinates};
  }
  /// How many rows the output has, in all its heads.
  Index rows() const { return Q.shape().batch * Q.shape().heads * Q.shape().tokens; }

  /// Where a head's report is among those of the call.
  Index report_of(const Head& head) const {
    return head.id.batch * Q.shape().heads + head.id.query_head;
  }

  /// Where a head's first row is among the log-sum-exps.
  Index first_row_of(const Head& head) const {
    const Placement place = sequences.queries(head.id.batch);
    return (place.batch * Q.shape().heads + head.id.query_head) * Q.shape().tokens +
           place.tokens.begin + head.id.first_query;
  }

  /// A head's rows in a view that has a token for each query.
  template <class Void>
  BasicRows<Void> rows_of(const Head& head, const BasicTensorView<Void>& view) const {
    const Placement place = sequences.queries(head.id.batch);
    const Index first = place.tokens.begin + head.id.first_query;
    return head_of(view, place.batch, head.id.query_head).rows({first, first + head.m()});
  }

  /// Whether writing to a view could change an input.
  bool may_be_changed_by(const ConstTensorView& view) const {
    bool overlaps = may_overlap(Q, view) || may_overlap(K, view) || may_overlap(V, view);
    for (const auto* input : {&options.mask, &options.additive_mask, &options.value_bounds})
      overlaps = overlaps || (input->has_value() && may_overlap(**input, view));
    return overlaps;
  }

  const ConstTensorView& Q;
  const ConstTensorView& K;
  const ConstTensorView& V;
  const AnyWeights& weights;
  const Options& options;
  Sequences sequences;
  FeatureSet features;  // that the options need
  const CompiledCode& code;
  MethodList methods;  // that the call may use
  Pages key_pages;
  Pages value_pages;
  Pages bound_pages;

 private:
  Sequences checked_sequences() const {
    check_view("Q", Q);
    check_view("K", K, Holds::cache);
    check_view("V", V, Holds::cache);
    check_shapes(Q.shape(), K.shape(), V.shape(), weights);
    return {Q.shape(), K.shape(), options};
  }
};

}  // namespace fastrope::FASTROPE_DETAIL
