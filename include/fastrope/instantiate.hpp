// Compiles the attention engine once for a whole project.
//
// Define FASTROPE_PRECOMPILED for every source file, and include this header in exactly one.
#pragma once

#ifndef FASTROPE_PRECOMPILED
#error "define FASTROPE_PRECOMPILED for every source file of a project that includes this header"
#endif

#include "fastrope/attention/definitions/backward.hpp"
#include "fastrope/attention/definitions/batched.hpp"
#include "fastrope/attention/definitions/cache.hpp"
#include "fastrope/attention/definitions/linear_attention.hpp"
#include "fastrope/attention/definitions/rotate.hpp"
#include "fastrope/attention/definitions/streaming.hpp"
#include "fastrope/attention/definitions/toolkit.hpp"
#include "fastrope/extensions/stream/slice_definitions.hpp"
