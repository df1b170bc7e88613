// The one include: RoPE attention within a stated error, and the operators it is built from.
//
// Opt-in headers: attention/mpi.hpp, operators/solver_operator.hpp and instantiate.hpp.
#pragma once

#include "fastrope/attention/backward.hpp"
#include "fastrope/attention/batched.hpp"
#include "fastrope/attention/bound_values.hpp"
#include "fastrope/attention/cache.hpp"
#include "fastrope/attention/linear_attention.hpp"
#include "fastrope/attention/rope_attention.hpp"
#include "fastrope/attention/rotate.hpp"
#include "fastrope/attention/streaming.hpp"
#include "fastrope/attention/toolkit.hpp"
#include "fastrope/expansion/entrywise.hpp"
#include "fastrope/expansion/exp_polynomial.hpp"
#include "fastrope/expansion/monomials.hpp"
#include "fastrope/operators/algebra.hpp"
#include "fastrope/operators/block_toeplitz.hpp"
#include "fastrope/operators/circulant.hpp"
#include "fastrope/operators/lag_mask.hpp"
#include "fastrope/position/axes.hpp"
#include "fastrope/position/ready_made.hpp"
#include "fastrope/position/scaling.hpp"
