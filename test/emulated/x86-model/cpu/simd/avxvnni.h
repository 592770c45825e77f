#pragma once

#define LOWBIT_ISA avxvnni
#define LOWBIT_TARGET "avx2,fma,f16c"
#include "cpu/simd/ymm.h"
#include "lanes.h"
#include "vnni.h"

LOWBIT_BEGIN_ISA

constexpr const char* kName = "avxvnni";

LOWBIT_END_ISA
