// The part of DLPack's exchange interface, version 1, by which PyTorch describes a tensor in one
// call from C. Older versions of PyTorch lack it.
#pragma once

#include <cstdint>

#include "binding.hpp"

namespace fastrope::python::dlpack {

/// Laid out as DLTensor, which nanobind declares. It refers to the tensor's own shape and strides.
using Description = nb::dlpack::dltensor;
/// Returns 0, or else sets a Python exception.
using Describe = int (*)(void* tensor, Description* description);

/// Laid out as DLPackExchangeAPI, as far as we read it.
struct Exchange {
  std::uint32_t major_version;
  std::uint32_t minor_version;
  const void* earlier_version;
  const void* other_functions[3];
  Describe describe;
};

/// The function that describes the tensors of a class, or null.
inline Describe describer_of(nb::handle type) {
  constexpr const char* name = "dlpack_exchange_api";
  const nb::object capsule = nb::getattr(type, "__dlpack_c_exchange_api__", nb::none());
  if (PyCapsule_IsValid(capsule.ptr(), name) == 0) return nullptr;
  const auto* exchange = static_cast<const Exchange*>(PyCapsule_GetPointer(capsule.ptr(), name));
  return exchange->major_version == 1 ? exchange->describe : nullptr;
}

}  // namespace fastrope::python::dlpack
