// Float layers that an embedder's pooled vector goes through.
import { notFinite } from '../common/errors.js';
import type { Engine } from '../native/engine.js';
import { Scope, withScope } from '../native/memory.js';
import { loadParameters } from './parameters.js';
import { compilePlan, type Plan } from './plan.js';
import type { Stage } from './stage.js';
import type { ModelFiles } from './tensors.js';

/** Each has a file of its own. */
export type DenseModule = Required<Stage> & ModelFiles;

export class DenseLayers {
  private constructor(
    private readonly engine: Engine,
    private readonly scope: Scope,
    private readonly plans: readonly { plan: Plan; width: number }[],
  ) {}

  static async load(engine: Engine, modules: readonly DenseModule[]): Promise<DenseLayers> {
    const [scope, plans] = [new Scope(), []] as [Scope, { plan: Plan; width: number }[]];
    try {
      for (const module of modules) {
        const { graph, input, output } = module;
        const parameters = await loadParameters(engine, scope, module, graph);
        plans.push({
          plan: compilePlan(scope, graph, parameters, { ports: [input, output] }),
          width: output.width,
        });
      }
      return new DenseLayers(engine, scope, plans);
    } catch (error) {
      scope.release();
      throw error;
    }
  }

  async apply(vector: Float32Array): Promise<Float32Array> {
    if (this.plans.length === 0) return vector;
    return withScope(async (scope) => {
      let values = scope.vector(vector);
      await this.engine.runAll((submit) => {
        for (const { plan, width } of this.plans) {
          const input = values;
          values = scope.matrix(1, width);
          submit('runPlan', { plan: plan.handle, rows: 1, ports: [input, values] });
        }
      });
      const result = values.read();
      if (!result.every(Number.isFinite)) throw notFinite('The output of the dense layers');
      return result;
    });
  }

  release(): void {
    this.scope.release();
  }
}
