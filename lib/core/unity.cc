// The files of this folder are compiled as one, since most of each one's time would go into the same headers.
// NOLINTBEGIN(bugprone-suspicious-include)
#include "lib/core/memory.cc"
#include "lib/core/numa.cc"
#include "lib/core/page_layout.cc"
#include "lib/core/rotary_table.cc"
#include "lib/core/thread_pool.cc"
// NOLINTEND(bugprone-suspicious-include)
