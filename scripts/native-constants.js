// Gives TypeScript the constants and the kernel formats of lib/core, so that it need not load the addon for them.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';

const TARGET = new URL('../ts/common/native-constants.ts', import.meta.url);
const header = (name) => readFileSync(new URL(`../lib/core/${name}`, import.meta.url), 'utf8');

function constants() {
  const definitions = header('constants.h').matchAll(/((?:^\/\/.*\n)*)^constexpr \w+ k(\w+) = (.*);$/gm);
  return [...definitions].map(([, comment, name, value]) => {
    if (!/^(0|[1-9]\d*)$/.test(value))
      throw new Error(`k${name} in lib/core/constants.h is not a plain whole number.`);
    const text = comment.replaceAll('// ', '').trim().replaceAll('\n', '\n * ');
    return `/** ${text} */\nexport const ${name.replaceAll(/\B[A-Z]/g, '_$&').toUpperCase()} = ${value};\n`;
  });
}

function formats() {
  const entries = [
    ...header('formats.h').matchAll(/\.name = "([^"]+)"[^}]*\.integerKernel = IntegerKernel::(\w+)/g),
  ];
  const quoted = (list) => list.map(([, name]) => `'${name}'`);
  const integers = entries.filter(([, , kernel]) => kernel !== 'kNone');
  return [
    `/** The forms in which kernels take weights. */\nexport type KernelFormat = ${quoted(entries).join(' | ')};\n`,
    '/** Those that have a kernel for INT8 inputs. */\n' +
      `export const INTEGER_FORMATS: readonly KernelFormat[] = [${quoted(integers).join(', ')}];\n`,
  ];
}

/** Leaves the file alone if it is up to date. */
export function writeNativeConstants() {
  const notice =
    '// Written by `npm run build` from lib/core/constants.h and formats.h. Change those, not this.\n';
  const source = [notice, ...constants(), ...formats()].join('\n');
  if (!existsSync(TARGET) || readFileSync(TARGET, 'utf8') !== source) writeFileSync(TARGET, source);
}
