// Asks a build, through its public interface, whether it takes a recipe.
import { join } from 'node:path';

export function recipeWith(preset: string, key: string, value: unknown) {
  const nested = key.split('.').reduceRight((inner, name) => ({ [name]: inner }), value) as any;
  return {
    extends: preset,
    ...nested,
    ...(nested.overrides && { overrides: [{ layers: '*', ...nested.overrides }] }),
  };
}

/** The reason, or nothing. A recipe is checked before the model is opened, so a missing model ends the call early. */
export async function refusalOf({ quantize }, recipe: unknown, scratch: string): Promise<string | undefined> {
  const model = join(scratch, 'no-model');
  const error = await quantize({ model, output: join(scratch, 'unused'), recipe, threads: 1 }).catch(
    (reason) => reason,
  );
  return error.code === 'NOT_FOUND' && error.message.includes(model) ? undefined : error.message;
}
