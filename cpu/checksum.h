#pragma once

#include "lib/core/thread_pool.h"

namespace lowbit {

// Finds damage, as fast as memory is read. It is no defence against forgery. Any change within 8 aligned bytes shows.
std::uint64_t checksumOf(ThreadPool& pool, ByteSpan bytes);

}  // namespace lowbit
