// Which models the CUDA kernels can run.
import { LowbitError } from '../common/errors.js';
import { chooseDevice, type EngineOptions } from '../native/engine.js';
import { type Architecture, type Node, wholeGraph } from './graph.js';

function missingKernel(node: Node): string | undefined {
  if (node.kind === 'experts') return 'experts';
  if (node.kind === 'pixels') return 'pictures';
  if (node.kind === 'delta') return 'the delta rule';
  return node.kind === 'attention' && node.sinks ? 'attention sinks' : undefined;
}

/** The options, with the CPU in place of `auto` if a model has an operation that only the CPU has. */
export function onCapableDevice<Options extends EngineOptions>(
  options: Options,
  ...models: readonly { architecture: Architecture }[]
): Options {
  if (chooseDevice(options) === 'cpu') return options;
  const nodes = models.flatMap(({ architecture }) => wholeGraph(architecture).graph.nodes);
  const missing = nodes.map(missingKernel).find((name) => name);
  if (!missing) return options;
  if (options.device !== 'cuda') return { ...options, device: 'cpu' };
  throw new LowbitError(
    'DEVICE_UNAVAILABLE',
    `lowbit has no CUDA kernel for ${missing}, which this model needs. Use the device "cpu" or "auto".`,
  );
}
