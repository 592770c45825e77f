// The formats and clipping points of the four operands of attention's products, searched in turn on the error of
// attention's output.
import { type AttentionEncoding, ATTENTION_OPERANDS } from '../formats/attention.js';
import { scalarGrid } from '../codecs/scalar-grid.js';
import type { Engine } from '../native/engine.js';
import { type Matrix, withScope } from '../native/memory.js';
import { ACTIVATION_RANGE, type Clip, ClipSearch, SEARCH_ROUNDS } from '../quantizers/clip-search.js';
import type { AttentionNode, Value } from '../runtime/graph.js';
import type { Parameters } from '../runtime/parameters.js';
import type { Stage } from '../runtime/stage.js';
import type { HiddenStates } from '../calibration/hidden-states.js';
import { gridCandidates } from '../recipes/layer-layout.js';
import type { OperandSettings } from '../recipes/schema.js';

/** Every candidate runs on this many batches of windows. */
const BATCHES = 2;

export interface AttentionProblem {
  engine: Engine;
  states: HiddenStates;
  stage: Stage;
  /** In floats. */
  parameters: Parameters;
  node: AttentionNode;
}

function largestOf({ engine, states, stage, parameters }: AttentionProblem, value: Value): Promise<number> {
  return withScope(async (scope) => {
    const largest = scope.matrix(1, value.width);
    const whole = { node: value.node, offset: 0, width: value.node.width };
    for await (const [seen] of states.observe(stage, parameters, [whole], { end: BATCHES }))
      await engine.run('columnMagnitudes', { input: seen!.columnRange(value.offset, value.width), largest });
    return largest.read().reduce((a, b) => Math.max(a, b), 1e-20);
  });
}

export function searchAttention(
  problem: AttentionProblem,
  settings: OperandSettings,
): Promise<AttentionEncoding> {
  const { engine, states, stage, parameters, node } = problem;
  const output = { node, offset: 0, width: node.width };
  const run = (encoding: AttentionEncoding): AsyncIterable<Matrix[]> =>
    states.observe(stage, { ...parameters, attention: { [node.name]: encoding } }, [output], {
      end: BATCHES,
    });

  return withScope(async (scope) => {
    const expected = await states.keep(
      scope,
      { ...stage, output },
      { ...parameters, attention: {} },
      BATCHES,
    );
    const dots = scope.matrix(1, node.width);
    const lossOf = async (encoding: AttentionEncoding): Promise<number> => {
      let [loss, batch] = [0, 0];
      for await (const [x] of run(encoding)) {
        await engine.run('combine', { a: 1, x: x!, b: -1, y: expected[batch++]!, output: x! });
        await engine.run('columnDots', { x: x!, y: x!, dots });
        loss += dots.read().reduce((a, b) => a + b);
      }
      return loss;
    };

    const [queries, keys, values] = await Promise.all(
      node.operands.map((value) => largestOf(problem, value)),
    );
    const largest = { queries: queries!, keys: keys!, probabilities: 1, values: values! };
    const searches = ATTENTION_OPERANDS.map(
      () => new ClipSearch(gridCandidates(settings), 1, ACTIVATION_RANGE),
    );
    // An operand stays in floats until its first turn.
    let chosen: AttentionEncoding = {};
    for (let round = 0; round < SEARCH_ROUNDS; round++) {
      for (const [index, operand] of ATTENTION_OPERANDS.entries()) {
        const withClip = ({ grid, ratios }: Clip): AttentionEncoding => ({
          ...chosen,
          [operand]: { grid, scale: Math.fround((largest[operand] * ratios[0]!) / scalarGrid(grid).largest) },
        });
        await searches[index]!.runRound(async (clips) => {
          const losses: number[][] = [];
          for (const clip of clips) losses.push([await lossOf(withClip(clip))]);
          return losses;
        });
        chosen = withClip(searches[index]!.best);
      }
    }
    return chosen;
  });
}
