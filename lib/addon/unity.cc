// The files of this folder are compiled as one, since most of each one's time would go into the same headers.
// NOLINTBEGIN(bugprone-suspicious-include)
#include "lib/addon/arguments.cc"
#include "lib/addon/engine.cc"
#include "lib/addon/jobs/block.cc"
#include "lib/addon/jobs/gradient.cc"
#include "lib/addon/jobs/inference.cc"
#include "lib/addon/jobs/matrix.cc"
#include "lib/addon/jobs/minifloat.cc"
#include "lib/addon/jobs/probe.cc"
#include "lib/addon/jobs/training.cc"
#include "lib/addon/jobs/vector.cc"
#include "lib/addon/jobs/weight.cc"
#include "lib/addon/plan_reader.cc"
#include "lib/addon/pyramid_entries.cc"
// NOLINTEND(bugprone-suspicious-include)
