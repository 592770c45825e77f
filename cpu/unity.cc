// The files of this folder are compiled as one, since most of each one's time would go into the same headers.
// NOLINTBEGIN(bugprone-suspicious-include)
#include "cpu/attention.cc"
#include "cpu/attention_gradient.cc"
#include "cpu/codebooks.cc"
#include "cpu/dispatch.cc"
#include "cpu/executor.cc"
#include "cpu/gradients.cc"
#include "cpu/high_planes.cc"
#include "cpu/kv_pages.cc"
#include "cpu/linear.cc"
#include "cpu/linear_algebra.cc"
#include "cpu/optimal_scale.cc"
#include "cpu/packing.cc"
#include "cpu/pyramids.cc"
#include "cpu/sampling.cc"
#include "cpu/scale_rules.cc"
// NOLINTEND(bugprone-suspicious-include)
