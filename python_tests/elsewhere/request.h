// A checked call of an op, on its way through a pipe. x86-64 and ARM lay it out alike.
#pragma once

#include <cstdio>
#include <stdexcept>

#include "readouts.h"

namespace meetcuda::elsewhere {

constexpr int kMostTensors = sizeof(Tensors) / sizeof(void*);

// The tensors' bytes follow it, and come back in the same order.
struct Request {
  enum { kRunProgram, kStep, kReadouts } op;
  int threads;
  union {  // either starts with one pointer for each tensor
    Batch batch;
    Readouts readouts;
    void* pointers[kMostTensors];
  };
  size_t bytes[kMostTensors];
};

inline void read_tensors(const Request& request, FILE* from) {
  for (int n = 0; n < kMostTensors; ++n) {
    if (request.bytes[n] && !fread(request.pointers[n], request.bytes[n], 1, from)) {
      throw std::runtime_error("the other process has ended");
    }
  }
}

inline void write_tensors(const Request& request, FILE* to) {
  for (int n = 0; n < kMostTensors; ++n) {
    if (request.bytes[n]) fwrite(request.pointers[n], request.bytes[n], 1, to);
  }
  fflush(to);
}

}  // namespace meetcuda::elsewhere
