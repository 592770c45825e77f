// What a job may hand to other machines, which give the bytes that this one would. ts/workers has the one pool that there is.
import type { PackedLayer } from '../formats/packed-layer.js';
import type { KernelSet } from '../native/addon.js';
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import type { Window } from '../runtime/batch.js';
import type { Value } from '../runtime/graph.js';
import type { Parameters } from '../runtime/parameters.js';
import type { Stage } from '../runtime/stage.js';
import type { ModelFiles } from '../runtime/tensors.js';
import type { SolveRequest, SolveResult } from './request.js';

/** Calibration windows on their way through a stage, in floats but for the `packed` layers. */
export interface Pass {
  model: ModelFiles;
  stage: Stage;
  values: readonly Value[];
  packed: ReadonlyMap<string, PackedLayer>;
  attention?: Parameters['attention'];
  batches: readonly { windows: readonly Window[]; hidden: Matrix }[];
}

/** output += left' right */
export interface BatchProduct {
  left: Matrix;
  right: Matrix;
  output: Matrix;
  lowerOnly?: boolean;
}

export type AddProduct = (product: BatchProduct) => Promise<unknown>;

export function productsOn(engine: Engine): AddProduct {
  return (product) =>
    engine.run('multiply', { ...product, transposeLeft: true, accumulate: true, coarse: true });
}

/** Workers, for the time of one pass. */
export interface PassHelp {
  /** The values for each batch, in reused matrices. Absent if the pass itself must run here. */
  observed?: AsyncIterable<Matrix[]>;
  /** Into outputs that start at zero, and that hold their sums only after `finishProducts`. */
  addProduct: AddProduct;
  finishProducts(): Promise<void>;
}

export interface SolvePool {
  /** The requests' memory must stay as it is until this ends. The results' parts belong to `scope`. */
  solveAll(scope: Scope, requests: readonly SolveRequest[], kernels: KernelSet): Promise<SolveResult[]>;
  /** Has `work` done with help or without, whichever has been faster. If the help fails, it is done again without. */
  sharePass<Result>(engine: Engine, pass: Pass, work: (help?: PassHelp) => Promise<Result>): Promise<Result>;
}
