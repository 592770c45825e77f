// Attention alone at 4,096 tokens, on each format of the KV cache.
import { table } from '../dist/cli/reports.js';
import { median } from '../dist/common/numbers.js';
import { gaussianMatrix } from '../dist/eval/kernel-cases.js';
import { cacheEncoding, type CacheFormat, isPackedCache } from '../dist/formats/cache.js';
import { type Engine, withEngine } from '../dist/native/engine.js';
import { withScope } from '../dist/native/memory.js';
import type { Operation } from '../dist/native/operations.js';
import { uploadTransform, wholeRotation } from '../dist/runtime/input-transform.js';
import { pagesFor } from '../dist/runtime/page-pool.js';
import { interleave, planTimer, slot } from './comparison.js';

const CONTEXT = 4096;
const DEPTH = 8;
const FORMATS: CacheFormat[] = ['float16', 'int8', 'int4', 'int3'];
const SHAPES = [
  { heads: 12, keyHeads: 12, headSize: 64 },
  { heads: 16, keyHeads: 4, headSize: 128 },
];

function compareShape(engine: Engine, shape: (typeof SHAPES)[number], rounds: number): Promise<string[][]> {
  return withScope(async (scope) => {
    const { heads, keyHeads, headSize } = shape;
    const widths = [heads, keyHeads, keyHeads, heads].map((count) => count * headSize);
    const ports = await Promise.all(widths.map((width) => gaussianMatrix(engine, scope, 256, width)));
    const [queries, keys, values, output] = widths.map((width, index) => slot(index, width));
    const pages = Int32Array.from({ length: pagesFor(CONTEXT) }, (_, page) => page);
    const caches = FORMATS.map(() => scope.bytes(4 * CONTEXT * DEPTH * keyHeads * headSize));
    const timerOf = (index: number, rows: number, firstPosition: number): (() => Promise<number>) => {
      const { keys: keyFormat, values: valueFormat } = cacheEncoding(FORMATS[index]!);
      const rotation = isPackedCache(FORMATS[index]!)
        ? uploadTransform(scope, wholeRotation(headSize, 0), 'activations')
        : undefined;
      const operands = { queries: queries!, keys: keys!, values: values!, output: output! };
      const attention: Operation = {
        kind: 'attention',
        ...operands,
        headSize,
        scale: headSize ** -0.5,
        rotation,
        keyFormat,
        valueFormat,
      };
      const pass = { rows, ports, cache: caches[index]!, segments: [{ rows, firstPosition, pages }] };
      return planTimer(engine, scope, Array(DEPTH).fill(attention), pass, rows === 1 ? 10 : 1);
    };
    for (const index of FORMATS.keys())
      for (let first = 0; first < CONTEXT; first += 256) await timerOf(index, 256, first)();

    const report: string[][] = [];
    for (const rows of [1, 256]) {
      const timers = FORMATS.map((_, index) => timerOf(index, rows, CONTEXT - rows));
      const [half, ...packed] = (await interleave(rounds, timers)).map(median);
      const name = `${heads} heads of ${headSize}, ${keyHeads} cached`;
      report.push([
        name,
        String(rows),
        (1e3 * half!).toFixed(2),
        ...packed.map((seconds) => `${(half! / seconds).toFixed(2)}x`),
      ]);
    }
    return report;
  });
}

export function compareCaches(threads: number, rounds: number): Promise<string> {
  return withEngine({ threads }, async (engine) => {
    const rows = [['shape', 'tokens', 'float16, ms', ...FORMATS.slice(1)]];
    for (const shape of SHAPES) rows.push(...(await compareShape(engine, shape, rounds)));
    return `Attention of ${DEPTH} decoder layers for the last tokens of ${CONTEXT}, and the packed caches' speed over float16's\n${table(rows)}`;
  });
}
