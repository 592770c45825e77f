{
  'variables': {
    # Without contraction, integer layers give the same bits on every instruction set.
    'common_flags': [
      '-std=c++20', '-O2', '-ftree-vectorize', '-fexceptions', '-ffp-contract=off', '-fno-math-errno',
      '-fvisibility=hidden', '-Wno-missing-field-initializers',
    ],
    'neon_flags': ['-march=armv8.2-a+dotprod'],
    'avx2_flags': ['-mavx2', '-mfma', '-mf16c'],
    'avx512_flags': ['-mavx512f', '-mavx512bw', '-mavx512dq', '-mavx512vl', '-mavx512vnni', '-mfma', '-mf16c'],
  },
  'target_defaults': {
    'include_dirs': ['.', "<!(node -p \"require('node-addon-api').include_dir\")"],
    'defines': ['NAPI_VERSION=8', 'NAPI_CPP_EXCEPTIONS', 'NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS'],
    'cflags!': ['-fno-omit-frame-pointer'],
    'cflags_cc!': ['-fno-exceptions', '-fno-strict-aliasing', '-std=gnu++17'],
    'cflags_cc': ['<@(common_flags)'],
    'xcode_settings': {
      'GCC_ENABLE_CPP_EXCEPTIONS': 'YES',
      'MACOSX_DEPLOYMENT_TARGET': '11.0',
      'OTHER_CPLUSPLUSFLAGS': ['<@(common_flags)'],
    },
  },
  'targets': [
    {
      'target_name': 'lowbit',
      'sources': ['lib/addon/addon.cc', 'lib/addon/no_device.cc'],
      'dependencies': ['core'],
      'conditions': [
        ['target_arch=="x64"', {'dependencies': ['avx2', 'avx512']}],
        ['target_arch=="arm64"', {'dependencies': ['neon']}],
        # A worker that ends unloads its addons, while another's threads may still be in this one.
        ['OS=="linux"', {'ldflags': ['-Wl,-z,nodelete']}],
      ],
    },
    # CMakeLists.txt links these libraries and addon.o too.
    {
      'target_name': 'core',
      'type': 'static_library',
      'sources': ['cpu/isa/scalar.cc', 'cpu/unity.cc', 'lib/addon/unity.cc', 'lib/core/unity.cc'],
    },
  ],
  # Only these files get an instruction set's flags, and they run only once the processor is known to have it.
  'conditions': [
    ['target_arch=="x64"', {
      'targets': [
        {
          'target_name': 'avx2',
          'type': 'static_library',
          'sources': ['cpu/isa/avx2.cc'],
          'cflags_cc': ['<@(avx2_flags)'],
          'xcode_settings': {'OTHER_CPLUSPLUSFLAGS': ['<@(avx2_flags)']},
        },
        {
          'target_name': 'avx512',
          'type': 'static_library',
          'sources': ['cpu/isa/avx512.cc'],
          'cflags_cc': ['<@(avx512_flags)'],
          'xcode_settings': {'OTHER_CPLUSPLUSFLAGS': ['<@(avx512_flags)']},
        },
      ],
    }],
    ['target_arch=="arm64"', {
      'targets': [
        {
          'target_name': 'neon',
          'type': 'static_library',
          'sources': ['cpu/isa/neon.cc'],
          'cflags_cc': ['<@(neon_flags)'],
          'xcode_settings': {'OTHER_CPLUSPLUSFLAGS': ['<@(neon_flags)']},
        },
      ],
    }],
  ],
}
