// Prints the kernels that this processor has, and whose products equal the scalar code's.
#include <cstdio>

#include "cpu/dispatch.h"

int main() {
  for (const lowbit::Kernels& kernels : lowbit::supportedKernels()) std::printf("%s ", kernels.name);
}
