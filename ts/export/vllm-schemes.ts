// How each layer is written, so that vLLM can load it. vLLM joins the layers that read one input into one, which has one
// scheme, and its kernels take zero points at 4 bits alone. No choice here changes a weight.
import { readBitRows } from '../codecs/bit-rows.js';
import { mostOf } from '../common/numbers.js';
import type { PackedLayout } from '../formats/packed-layer.js';
import { groupCount } from '../formats/shape.js';
import { withScope } from '../native/memory.js';
import type { Graph, Value } from '../runtime/graph.js';
import { readBytes } from '../runtime/tensors.js';
import type { ExportJob } from './target.js';

export interface Scheme {
  bits: number;
  symmetric: boolean;
  /** It divides the inputs. A longer group is cut into equal parts that repeat its scale. */
  groupSize: number;
}

function greatestDivisor(a: number, b: number): number {
  return b === 0 ? a : greatestDivisor(b, a % b);
}

function isSymmetric(
  { model: { checkpoint } }: ExportJob,
  name: string,
  layout: PackedLayout,
): Promise<boolean> {
  return withScope(async (scope) => {
    const stored = await readBytes(
      checkpoint,
      `${name}.zeros`,
      scope.bytes(checkpoint.tensors.get(`${name}.zeros`)!.bytes),
    );
    return readBitRows(stored, groupCount(layout), layout.bits).every(
      (zero) => zero === 2 ** (layout.bits - 1),
    );
  });
}

/** The names of the layers that read each input. vLLM keeps the delta rule's small ones apart. */
function fusedLayers({ nodes }: Graph): string[][] {
  const readers = new Map<Value, string[]>();
  for (const node of nodes)
    if (node.kind === 'linear' && !node.layer.precise)
      readers.set(node.operands[0]!, [...(readers.get(node.operands[0]!) ?? []), node.layer.name]);
  return [...readers.values()];
}

/** By layer. Those of `layouts` that get none have to be written as floats. */
export async function chooseSchemes(
  job: ExportJob,
  graph: Graph,
  layouts: ReadonlyMap<string, PackedLayout>,
): Promise<Map<string, Scheme>> {
  const schemes = new Map<string, Scheme>();
  for (const names of fusedLayers(graph)) {
    if (!names.every((name) => layouts.has(name))) continue;
    const own: (PackedLayout & { symmetric: boolean })[] = [];
    for (const name of names)
      own.push({ ...layouts.get(name)!, symmetric: await isSymmetric(job, name, layouts.get(name)!) });
    if (own.some(({ bits, symmetric }) => bits === 8 && !symmetric)) continue;
    const bits = mostOf(own, (layout) => layout.bits);
    const scheme = {
      bits,
      // A 4-bit code less its zero point fits 8 symmetric bits.
      symmetric: bits === 8 || own.every(({ symmetric }) => symmetric),
      groupSize: own.reduce((size, { groupSize }) => greatestDivisor(size, groupSize), own[0]!.inputs),
    };
    for (const name of names) schemes.set(name, scheme);
  }
  return schemes;
}
