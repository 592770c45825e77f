// LOWBIT_BEGIN_ISA opens the namespace LOWBIT_ISA and turns on the instructions of LOWBIT_TARGET, if there is one.
// LOWBIT_END_ISA ends both.
//
// A compiler flag would also reach the inline functions and templates that other files share, the standard library's
// among them. The linker keeps one copy of each, and might give the baseline one that its processor cannot run.
// Here only a function whose name holds its instruction set can use that set.
//
// A lambda that takes vectors is written [&]. GCC gives one without captures a plain function too, for the baseline.
#pragma once

#define LOWBIT_PRAGMA_TEXT(text) _Pragma(#text)
#define LOWBIT_PRAGMA(text) LOWBIT_PRAGMA_TEXT(text)

#ifndef LOWBIT_TARGET
#define LOWBIT_PUSH_TARGET
#define LOWBIT_POP_TARGET
#elif defined(__clang__)
#define LOWBIT_PUSH_TARGET \
  LOWBIT_PRAGMA(clang attribute push(__attribute__((target(LOWBIT_TARGET))), apply_to = function))
#define LOWBIT_POP_TARGET LOWBIT_PRAGMA(clang attribute pop)
#else
#define LOWBIT_PUSH_TARGET LOWBIT_PRAGMA(GCC push_options) LOWBIT_PRAGMA(GCC target(LOWBIT_TARGET))
#define LOWBIT_POP_TARGET LOWBIT_PRAGMA(GCC pop_options)
#endif

// The pragmas come last, because GCC 14 drops what follows them in a macro.
#define LOWBIT_BEGIN_ISA         \
  namespace lowbit::LOWBIT_ISA { \
  LOWBIT_PUSH_TARGET
#define LOWBIT_END_ISA \
  }                    \
  LOWBIT_POP_TARGET
