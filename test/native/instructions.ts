// Reads compiled code, to find instructions that a processor might lack.
import { execFileSync } from 'node:child_process';

/** Each pattern matches a line of objdump, and the namespaces beside it may hold that line. */
const EXTENSIONS = {
  x64: [
    { name: 'avx2', pattern: /\tv[a-z]/, namespaces: ['avx2', 'avxvnni', 'avx512bw', 'avx512'] },
    { name: 'vnni', pattern: /\bvpdp(busd|wssd)\b/, namespaces: ['avxvnni', 'avx512'] },
    // In 64-bit mode, only AVX-512's instructions start with the byte 0x62.
    { name: 'avx512', pattern: /:\s+62 [^\t]*\t[a-z]|%k\d/, namespaces: ['avx512bw', 'avx512'] },
    { name: 'amx', pattern: /\t(tile|tdp|ldtilecfg)/, namespaces: ['avx512'] },
  ],
  arm64: [
    { name: 'neon', pattern: /\t[su]dot\b/, namespaces: ['neon', 'i8mm'] },
    { name: 'i8mm', pattern: /\t(us|s|u)mmla\b/, namespaces: ['i8mm'] },
  ],
};

/** The extensions that the binary uses, and the functions that use one from outside its namespaces. */
export function auditInstructions(binary: string, arch = process.arch, objdump = 'objdump') {
  const listing = execFileSync(objdump, ['--disassemble', binary], { encoding: 'utf8', maxBuffer: 2 ** 29 });
  const used = new Set<string>();
  const strays: string[] = [];
  for (const code of listing.split('\n\n')) {
    const symbol = /^[\da-f]+ <(.*)>:$/m.exec(code)?.[1];
    if (!symbol) continue;
    const namespace = /^_+Z+NK?6lowbit\d(avx2|avxvnni|avx512bw|avx512|neon|i8mm)/.exec(symbol)?.[1];
    for (const { name, pattern, namespaces } of EXTENSIONS[arch]) {
      if (!pattern.test(code)) continue;
      used.add(name);
      if (!namespaces.includes(namespace)) strays.push(`${name} in ${symbol}`);
    }
  }
  return { used: [...used].toSorted(), strays };
}
