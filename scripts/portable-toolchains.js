// The compilers of the prebuilds. Each links its C++ library in, so that an addon needs only the system's C library.
import { execFileSync } from 'node:child_process';
import { realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { condaEnv } from './conda-env.js';
import { pythonEnv } from './python-env.js';

const GCC = {
  // The version that the x86 kernels are tuned under.
  x64: { platform: 'linux-64', version: '12.2.0', triple: 'x86_64-conda-linux-gnu' },
  arm64: { platform: 'linux-aarch64', version: '14.3.0', triple: 'aarch64-conda-linux-gnu' },
};

/** GCC with glibc 2.28, which RHEL 8 has and Node's own binaries need. */
export function glibcToolchain(arch) {
  const { platform, version, triple } = GCC[arch];
  const prefix = condaEnv(`gcc-${arch}`, `gxx_impl_${platform}=${version}`, `sysroot_${platform}=2.28`);
  const tool = (name) => join(prefix, 'bin', `${triple}-${name}`);
  // conda's own rule for linking would make the addon search this prefix for libraries, on every machine.
  const specs = join(prefix, 'plain-link.specs');
  const builtIn = execFileSync(tool('g++'), ['-dumpspecs'], { encoding: 'utf8' });
  writeFileSync(specs, /^\*link_command:\n[^]*?\n\n/m.exec(builtIn)[0]);
  return {
    compiler: [tool('g++')],
    archiver: [tool('ar')],
    compileFlags: [],
    // The symbols' names stay, for profiles and for the tests.
    linkFlags: [`-specs=${specs}`, '-static-libstdc++', '-Wl,--strip-debug'],
    env: {},
    objdump: tool('objdump'),
    sysroot: join(prefix, triple, 'sysroot'),
  };
}

/** Zig's Clang, because conda-forge has no GCC for musl. */
export function muslToolchain() {
  const programs = realpathSync(pythonEnv('zig', 'ziglang==0.15.2'));
  const zig = [join(programs, 'python'), '-m', 'ziglang'];
  const cache = join(programs, '../cache');
  // Zig's runtime lacks the table that __builtin_cpu_supports reads. GCC's needs no C library.
  const gcc = glibcToolchain('x64');
  const libgcc = execFileSync(gcc.compiler[0], ['-print-libgcc-file-name'], { encoding: 'utf8' }).trim();
  execFileSync(gcc.archiver[0], ['x', libgcc, 'cpuinfo.o'], { cwd: programs });
  return {
    compiler: [...zig, 'c++', '-target', 'x86_64-linux-musl'],
    archiver: [...zig, 'ar'],
    // Zig turns off by name the 512-bit registers that Clang would allow to functions for AVX-512.
    compileFlags: ['-g0', '-mcpu=baseline+evex512'],
    linkFlags: ['-O2', '-Wl,--strip-debug', join(programs, 'cpuinfo.o')],
    env: { ZIG_GLOBAL_CACHE_DIR: cache, ZIG_LOCAL_CACHE_DIR: cache },
  };
}
