// A chosen expert has the weight w = scale * p, where p is a softmax: over the chosen experts, or over all. So
//
//     d logit = w g - p * sum(w g),      d scale = p g
import { sumOf } from '../common/numbers.js';
import type { Matrix } from '../native/memory.js';
import type { NodeOf } from './graph.js';
import type { NodeGradient } from './mixing-gradients.js';

/** Runs on the calling thread: there are few experts beside a layer's width. */
export function routerGradient(
  node: NodeOf<'route'>,
  own: Omit<NodeGradient, 'submit'>,
  output: Matrix,
): void {
  const [logits, weights, given] = [own.inputs[0].read(), output.read(), own.gradient.read()];
  const ofScales = own.gradientOf(node.scales);
  const scaleSums = ofScales?.read();
  const slopes = new Float32Array(logits.length);
  for (let first = 0; first < logits.length; first += node.width) {
    const [row, w, g] = [logits, weights, given].map((all) =>
      all.subarray(first, first + node.width),
    ) as Rows;
    const largest = Math.max(...row);
    const powers = row.map((logit, expert) =>
      node.normalized && !w[expert] ? 0 : Math.exp(logit - largest),
    );
    const total = sumOf(powers, (power) => power);
    const mean = sumOf(w.keys(), (expert) => w[expert]! * g[expert]!);
    powers.forEach((power, expert) => {
      slopes[first + expert] = w[expert]! * g[expert]! - (power / total) * mean;
      if (scaleSums) scaleSums[expert]! += (power / total) * g[expert]!;
    });
  }
  own.results[0].write(slopes);
  ofScales?.write(scaleSums!);
}

type Rows = [Float32Array, Float32Array, Float32Array];
