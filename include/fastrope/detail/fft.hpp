// Chooses how the operators convolve: by FFTW if FASTROPE_USE_FFTW is 1, and otherwise by the
// library's own transform.
//
// Each back end has a class Convolver<Real>, which holds one thread's plan and working memory for
// the length of one call. Both have these members:
//
//   length_for(n)               Returns a length N ≥ n at which the transforms are fast.
//   is_cyclic                   Is true if entry N + k of a convolution is added to entry k, and
//                               false if it is subtracted from it.
//   prepare(N)                  Gets the plan and the memory. It is free if N has not changed.
//   spectrum_of(entries, count) Returns the transform of `count` entries followed by zeros, divided
//                               by the factor that transforming there and back brings in.
//   signal()                    Points to N entries, where the caller writes what is to be
//                               convolved and then reads the result.
//   convolve(spectrum, count)   Convolves the first `count` entries of signal(), followed by zeros,
//                               with the entries that the spectrum was made from.
#pragma once

#if defined(FASTROPE_USE_FFTW) && FASTROPE_USE_FFTW
#include "fastrope/detail/fft_fftw.hpp"
namespace fastrope::FASTROPE_DETAIL {
using fftw_backend::Convolver;
}
#else
#include "fastrope/detail/fft_own.hpp"
namespace fastrope::FASTROPE_DETAIL {
using own_backend::Convolver;
}
#endif
