// The few collective steps that distributed attention needs, on a communicator of its own.
#pragma once

#include <mpi.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdio>
#include <new>
#include <stdexcept>
#include <string>

#include "fastrope/core/errors.hpp"

namespace fastrope::FASTROPE_DETAIL {

/// Every rank must make the same calls in the same order.
class MpiTeam {
 public:
  /// The copy keeps these messages apart from the host's.
  explicit MpiTeam(MPI_Comm communicator) {
    check(MPI_Comm_rank(communicator, &rank_));
    check(MPI_Comm_size(communicator, &size_));
    check(MPI_Comm_dup(communicator, &communicator_));
  }
  MpiTeam(const MpiTeam&) = delete;
  MpiTeam& operator=(const MpiTeam&) = delete;
  ~MpiTeam() { MPI_Comm_free(&communicator_); }

  int rank() const { return rank_; }
  int size() const { return size_; }
  /// The payload that this rank has handed to MPI, each message counted once.
  std::size_t bytes_sent() const { return bytes_sent_; }

  /// Replaces each value by the largest of all ranks'.
  void maxima(double* values, Index count) {
    check(MPI_Allreduce(MPI_IN_PLACE, values, static_cast<int>(count), MPI_DOUBLE, MPI_MAX,
                        communicator_));
    bytes_sent_ += to_size(count) * sizeof(double);
  }

  double maximum(double value) {
    maxima(&value, 1);
    return value;
  }

  void broadcast(void* data, Index bytes, int root) {
    for (Index at = 0; at < bytes; at += most_bytes) {
      check(MPI_Bcast(static_cast<char*>(data) + at, piece(bytes, at), MPI_BYTE, root,
                      communicator_));
    }
    if (rank_ == root) bytes_sent_ += to_size(bytes);
  }

  /// Sends to one rank and receives from another; a rank out of range is nobody. Both ends of a
  /// message must know its size.
  void shift(const void* out, Index out_bytes, int to, void* in, Index in_bytes, int from) {
    if (to < 0 || to >= size_) out_bytes = 0;
    if (from < 0 || from >= size_) in_bytes = 0;
    for (Index at = 0; at < std::max(out_bytes, in_bytes); at += most_bytes) {
      const bool sends = at < out_bytes;
      const bool receives = at < in_bytes;
      check(MPI_Sendrecv(sends ? static_cast<const char*>(out) + at : nullptr, piece(out_bytes, at),
                         MPI_BYTE, sends ? to : MPI_PROC_NULL, 0,
                         receives ? static_cast<char*>(in) + at : nullptr, piece(in_bytes, at),
                         MPI_BYTE, receives ? from : MPI_PROC_NULL, 0, communicator_,
                         MPI_STATUS_IGNORE));
    }
    bytes_sent_ += to_size(out_bytes);
  }

  /// Runs a step that talks to no other rank. If it throws on any, every rank throws the same kind
  /// of exception, with the message of the lowest rank that failed.
  template <class Step>
  void together(const Step& step) {
    Failure failure;
    const auto note = [&](Kind kind, const std::exception& error) {
      failure.kind = kind;
      std::snprintf(failure.message.data(), failure.message.size(), "%s (on rank %d)", error.what(),
                    rank_);
    };
    try {
      step();
    } catch (const InvalidArgument& error) {
      note(Kind::argument, error);
    } catch (const MethodUnavailable& error) {
      note(Kind::method, error);
    } catch (const LimitExceeded& error) {
      note(Kind::limit, error);
    } catch (const std::bad_alloc& error) {
      note(Kind::memory, error);
    } catch (const std::exception& error) {
      note(Kind::other, error);
    }
    const int first = -static_cast<int>(maximum(failure.kind == Kind::none ? -size_ : -rank_));
    if (first == size_) return;
    broadcast(&failure, sizeof failure, first);
    if (failure.kind == Kind::argument) throw InvalidArgument(failure.message.data());
    if (failure.kind == Kind::method) throw MethodUnavailable(failure.message.data());
    if (failure.kind == Kind::limit) throw LimitExceeded(failure.message.data());
    if (failure.kind == Kind::memory) throw std::bad_alloc();
    throw std::runtime_error(failure.message.data());
  }

 private:
  enum class Kind { none, argument, method, limit, memory, other };

  struct Failure {
    Kind kind = Kind::none;
    std::array<char, 1024> message{};
  };

  static constexpr Index most_bytes = Index{1} << 30;  // MPI counts in int

  static int piece(Index bytes, Index at) {
    return static_cast<int>(std::clamp<Index>(bytes - at, 0, most_bytes));
  }

  /// Reached only if the host has told MPI to return errors rather than abort.
  static void check(int status) {
    if (status == MPI_SUCCESS) return;
    std::array<char, MPI_MAX_ERROR_STRING + 1> message{};
    int size = 0;
    MPI_Error_string(status, message.data(), &size);
    throw std::runtime_error(std::string("fastrope: MPI failed: ") + message.data());
  }

  MPI_Comm communicator_ = MPI_COMM_NULL;
  int rank_ = 0;
  int size_ = 1;
  std::size_t bytes_sent_ = 0;
};

}  // namespace fastrope::FASTROPE_DETAIL
