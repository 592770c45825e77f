// An encoder predicts no next token, so it is distilled on the mean squared error of what it gives.
import type { Engine } from '../native/engine.js';
import { type Matrix, withScope } from '../native/memory.js';
import type { Classifier } from '../runtime/graph.js';

/**
 * Replaces one window's outputs by `scale` times the gradient of its loss, and returns that loss, summed over the tokens.
 * A classifier's one or two tokens stand for them all.
 */
export function outputErrorGradient(
  engine: Engine,
  outputs: Matrix,
  wanted: Matrix,
  scale: number,
  classifier?: Classifier,
): Promise<number> {
  const [first, count] = classifier
    ? [classifier.token === 'first' ? 0 : outputs.rows - 1, classifier.distilled ? 2 : 1]
    : [0, outputs.rows];
  const weight = outputs.rows / count / outputs.columns;
  return withScope(async (scope) => {
    const [output, errors] = [outputs.rowRange(first, count), scope.matrix(count, outputs.columns)];
    await engine.runAll((submit) => {
      submit('combine', { a: 1, x: output, b: -1, y: wanted.rowRange(first, count), output: errors });
      submit('clear', { values: outputs });
      submit('combine', { a: 2 * weight * scale, x: errors, output });
    });
    return weight * (await engine.run('sumOfSquares', { values: errors }))[0]!;
  });
}
