// What the packed addons ask of a system, and whether they work on the oldest that they claim.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, describe, expect, it } from 'vitest';
import { hasMicromamba } from '../../scripts/conda-env.js';
import { glibcToolchain } from '../../scripts/portable-toolchains.js';
import { wantedTargets } from '../../scripts/prebuilds.js';
import { checkResults, runWorkload } from '../emulated/results.js';
import { debianMirror, nodeOnMusl, nodeOnOldGlibc } from '../emulated/runtimes.js';
import { auditInstructions } from '../native/instructions.js';
import { unpack } from './projects.js';
import { ROOT, run } from './shell.js';

const root = unpack();
const GLIBC = ['libc.so.6', 'libm.so.6', 'libpthread.so.0', 'libgcc_s.so.1'];
const PREBUILDS = [
  { arch: 'arm64', libc: 'glibc', libraries: [...GLIBC, 'ld-linux-aarch64.so.1'] },
  { arch: 'x64', libc: 'glibc', libraries: [...GLIBC, 'ld-linux-x86-64.so.2'] },
  { arch: 'x64', libc: 'musl', libraries: ['libc.so'] },
] as const;
/** RHEL 8's. No version of GLIBCXX or CXXABI is allowed. */
const NEWEST = { GLIBC: '2.28', GCC: '7.0.0' };

const nameOf = ({ arch, libc }) => `linux-${arch}/lowbit.${libc}.node`;
const isPacked = (target) => wantedTargets().map(nameOf).includes(nameOf(target));
const LEFT_OUT = 'LOWBIT_PREBUILDS leaves it out';
const found = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map((match) => match[1]);
const readElf = (path: string, part: string) => run(root, 'readelf', '--wide', part, path);

beforeEach(({ skip }) =>
  skip(
    process.platform !== 'linux' || process.arch !== 'x64' || !hasMicromamba(),
    'they are made on x86-64 Linux, with micromamba',
  ),
);

it('packs one addon for each system', () => {
  const names = readdirSync(join(root, 'prebuilds'), { recursive: true, encoding: 'utf8' });
  expect(names.filter((name) => name.endsWith('.node')).toSorted()).toEqual(
    PREBUILDS.filter(isPacked).map(nameOf),
  );
});

describe.each(PREBUILDS)('for $arch with $libc', ({ arch, libc, libraries }) => {
  const path = join(root, 'prebuilds', nameOf({ arch, libc }));
  beforeEach(({ skip }) => skip(!isPacked({ arch, libc }), LEFT_OUT));

  it("needs only the C library's files, from the system's folders, and stays loaded", () => {
    const dynamic = readElf(path, '--dynamic');
    const needed = found(dynamic, /\(NEEDED\).*\[(.*)\]/g);
    expect(needed).toContain(libraries[0]);
    expect(libraries).toEqual(expect.arrayContaining(needed));
    expect(dynamic).not.toMatch(/RPATH|RUNPATH/);
    expect(dynamic).toContain('NODELETE');
  });

  it('needs no symbol version that is newer than its system', () => {
    const versions = found(readElf(path, '--version-info'), /Name: (\S+) +Flags/g);
    const isTooNew = (name: string) => {
      const [family, version] = name.split('_');
      return !NEWEST[family] || version.localeCompare(NEWEST[family], 'en', { numeric: true }) > 0;
    };
    expect(versions.length > 0).toBe(libc === 'glibc');
    expect(versions.filter(isTooNew)).toEqual([]);
  });

  it('shares no C++ symbol with Node', () => {
    const symbols = readElf(path, '--dyn-syms');
    expect(found(symbols, /(?:GLOBAL|WEAK|UNIQUE) +\w+ +\d+ (\S+)/g).toSorted()).toEqual([
      'napi_register_module_v1',
      'node_api_module_get_api_version_v1',
    ]);
    expect(found(symbols, /GLOBAL +\w+ +UND (_Z\S+)/g)).toEqual([]);
  });

  it('uses each extension only inside its own namespace, in the copies that the linker dropped too', () => {
    const { objdump } = glibcToolchain(arch);
    const folder = join(ROOT, `.cache/prebuilds/${arch}-${libc}/build/Release/obj.target`);
    const objects = readdirSync(folder, { recursive: true, encoding: 'utf8' })
      .filter((name) => name.endsWith('.o'))
      .map((name) => join(folder, name));
    // Zig's linker drops the names. Where no object has a stray, none can be linked in.
    const audits = [...objects, ...(libc === 'musl' ? [] : [path])].map((file) =>
      auditInstructions(file, arch, objdump),
    );
    expect(new Set(audits.flatMap(({ used }) => used))).toEqual(
      new Set(arch === 'x64' ? ['amx', 'avx2', 'avx512', 'vnni'] : ['i8mm', 'neon']),
    );
    expect(audits.flatMap(({ strays }) => strays)).toEqual([]);
  });
});

// test/emulated runs the one for ARM.
describe("beside this machine's own build", () => {
  let native: Promise<any>;

  async function compare(node: string[], LIBC: string) {
    native ??= runWorkload([process.execPath]);
    const [results, expected] = await Promise.all([
      runWorkload(node, { LOWBIT_PREBUILD: root, LIBC }),
      native,
    ]);
    expect(results.kernels).toBe(expected.kernels);
    checkResults(results, expected, expect);
  }

  it('glibc 2.28 gives the same bits for integer layers, and the right results', async ({ skip }) => {
    skip(!isPacked({ arch: 'x64', libc: 'glibc' }), LEFT_OUT);
    const [loader, ...args] = nodeOnOldGlibc('x64');
    expect(run(root, loader, ...args, '-p', 'process.report.getReport().header.glibcVersionRuntime')).toBe(
      '2.28\n',
    );
    await compare([loader, ...args], 'glibc');
  });

  it('so does musl', async ({ skip }) => {
    skip(!isPacked({ arch: 'x64', libc: 'musl' }), LEFT_OUT);
    skip(!debianMirror(), "musl's loader is fetched with Debian's apt");
    await compare(nodeOnMusl(), 'musl');
  });
});
