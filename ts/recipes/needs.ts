// What a layer's settings need to know of its input.
import type { Graph } from '../runtime/graph.js';
import type { ResolvedRecipe } from './presets.js';
import type { LayerSettings } from './schema.js';

/** Groups and codebooks are judged by the Hessian, and whole rows on sample inputs. */
export function judgesByHessian({ scales, weights, afterwards }: LayerSettings): boolean {
  if (weights.format === 'codebook') return afterwards.codebookUpdate > 0;
  return scales.rule === 'output-error' && weights.groupSize !== 'row';
}

export function searchesWeights({ scales, weights }: LayerSettings): boolean {
  return (
    (scales.rule === 'output-error' && weights.groupSize === 'row') ||
    (weights.format === 'minifloat' && weights.minifloat === 'search')
  );
}

export function searchesActivations({ activations: { format, rule, minifloat } }: LayerSettings): boolean {
  return (
    format !== 'float' && (rule === 'output-error' || (format === 'minifloat' && minifloat === 'search'))
  );
}

export function usesFisher({ scales }: LayerSettings): boolean {
  return scales.metric === 'fisher';
}

export interface Needs {
  hessian: boolean;
  sample: boolean;
}

/** Of the layers that read one input. */
export function needsOf(layers: readonly LayerSettings[]): Needs {
  return {
    hessian: layers.some((layer) => layer.rounding.method === 'error-feedback' || judgesByHessian(layer)),
    sample: layers.some(
      (layer) =>
        searchesWeights(layer) ||
        searchesActivations(layer) ||
        (layer.transforms.smoothing === 'migration' && layer.transforms.alpha === 'search') ||
        layer.afterwards.correction !== 'none',
    ),
  };
}

export function needsCalibration(settings: LayerSettings): boolean {
  const { hessian, sample } = needsOf([settings]);
  return (
    hessian || sample || settings.transforms.smoothing !== 'none' || settings.activations.scale === 'static'
  );
}

/** Whether calibration text is run through a model, or a part of it. */
export function needsHiddenStates(
  { attention }: ResolvedRecipe,
  settings: ReadonlyMap<string, LayerSettings>,
  graph: Graph,
): boolean {
  return graph.nodes.some((node) =>
    node.kind === 'linear'
      ? needsCalibration(settings.get(node.layer.name)!)
      : node.kind === 'attention' && attention.format !== 'float',
  );
}
