// The files of this folder are compiled as one, since most of each one's time would go into the same headers.
// NOLINTBEGIN(bugprone-suspicious-include)
#include "lib/arguments.cc"
#include "lib/engine.cc"
#include "lib/gradient_jobs.cc"
#include "lib/inference_jobs.cc"
#include "lib/matrix_jobs.cc"
#include "lib/minifloat_jobs.cc"
#include "lib/plan_reader.cc"
#include "lib/probe_jobs.cc"
#include "lib/pyramid_entries.cc"
#include "lib/training_jobs.cc"
#include "lib/vector_jobs.cc"
#include "lib/weight_jobs.cc"
// NOLINTEND(bugprone-suspicious-include)
