{
  'variables': {
    # Without contraction, integer layers give the same bits on every instruction set.
    'common_flags': [
      '-std=c++20', '-O2', '-ftree-vectorize', '-fexceptions', '-ffp-contract=off', '-fno-math-errno',
      '-fvisibility=hidden', '-Wno-missing-field-initializers', '-Werror=switch',
    ],
  },
  'target_defaults': {
    'include_dirs': ['.', "<!(node -p \"require('node-addon-api').include_dir\")"],
    'defines': ['NAPI_VERSION=8', 'NAPI_CPP_EXCEPTIONS', 'NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS'],
    'cflags!': ['-fno-omit-frame-pointer'],
    'cflags_cc!': ['-fno-exceptions', '-fno-strict-aliasing', '-std=gnu++17', '-std=gnu++20'],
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
        # A worker that ends unloads its addons, while another's threads may still be in this one.
        ['OS=="linux"', {'ldflags': ['-Wl,-z,nodelete']}],
      ],
    },
    # CMakeLists.txt links this library and addon.o too.
    {
      'target_name': 'core',
      'type': 'static_library',
      'sources': ['cpu/isa/scalar.cc', 'cpu/unity.cc', 'lib/addon/unity.cc', 'lib/core/unity.cc'],
      # No file gets an instruction set's flags. cpu/simd/target.h says why.
      'conditions': [
        ['target_arch=="x64"', {'sources': [
          'cpu/isa/avx2.cc', 'cpu/isa/avx512.cc', 'cpu/isa/avx512_rows.cc', 'cpu/isa/avx512bw.cc', 'cpu/isa/avxvnni.cc',
          'cpu/isa/amx.cc',
        ]}],
        ['target_arch=="arm64"', {'sources': ['cpu/isa/neon.cc', 'cpu/isa/i8mm.cc']}],
      ],
    },
  ],
}
