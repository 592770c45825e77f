// musl gives a thread 128 KB of stack, and a single kernel's frame can take 80 KB.
#pragma once

#include <pthread.h>

namespace lowbit {

// std::thread takes no size, so this raises the default. musl never lowers it.
inline void widenThreadStacks() {
#if defined(__linux__) && !defined(__GLIBC__)
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 2 << 20);
  pthread_setattr_default_np(&attributes);
  pthread_attr_destroy(&attributes);
#endif
}

}  // namespace lowbit
