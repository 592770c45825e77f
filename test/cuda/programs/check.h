// What the test programs share. Each prints "ok" and exits with 0 only if all its results were right.
#pragma once

#include <cuda_runtime.h>

#include <cstdio>
#include <cstdlib>
#include <vector>

inline void expect(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "wrong: %s\n", what);
  std::exit(1);
}

inline void check(cudaError_t status) { expect(status == cudaSuccess, cudaGetErrorString(status)); }

template <class Element>
Element* allocate(std::size_t count) {
  void* memory = nullptr;
  check(cudaMalloc(&memory, count * sizeof(Element)));
  return static_cast<Element*>(memory);
}

template <class Element>
Element* upload(const std::vector<Element>& values) {
  auto* device = allocate<Element>(values.size());
  check(cudaMemcpy(device, values.data(), values.size() * sizeof(Element), cudaMemcpyHostToDevice));
  return device;
}

template <class Element>
std::vector<Element> download(const Element* device, std::size_t count) {
  std::vector<Element> values(count);
  check(cudaGetLastError());
  check(cudaMemcpy(values.data(), device, count * sizeof(Element), cudaMemcpyDeviceToHost));
  return values;
}
