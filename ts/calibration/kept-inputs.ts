// In `stepwise` mode, what an MLP's last layer reads has come through packed layers alone. It is kept while its
// statistics are gathered, so that the states then advance by that one layer, and the others run once instead of twice.
import { MIB } from '../io/files.js';
import type { Engine } from '../native/engine.js';
import type { Matrix, Scope } from '../native/memory.js';
import { mostOf } from '../common/numbers.js';
import { type Architecture, type Value, wholeGraph } from '../runtime/graph.js';
import type { KnownValue } from './hidden-states.js';
import type { ResolvedRecipe } from '../recipes/presets.js';

/** Batches past this are computed again, to the same bits. */
const MOST_BYTES = 256 * MIB;

/** Has no rows if nothing can be kept. */
export function roomToKeep(
  { calibration }: ResolvedRecipe,
  architecture: Architecture,
  tokens: number,
): { rows: number; columns: number } {
  const columns = mostOf(wholeGraph(architecture).graph.layers(), ({ inputs }) => inputs);
  const keeps = calibration.mode === 'stepwise' && !architecture.pictures;
  return { rows: keeps ? Math.min(tokens, Math.floor(MOST_BYTES / 4 / columns)) : 0, columns };
}

export class KeptInputs {
  readonly #room: Matrix;
  #kept?: KnownValue;
  #offeredRows = 0;

  constructor(
    private readonly engine: Engine,
    scope: Scope,
    { rows, columns }: { rows: number; columns: number },
  ) {
    this.#room = scope.spreadMatrix(rows, columns);
  }

  /** Batches come in order. A new value replaces the one before. */
  async add(value: Value, x: Matrix): Promise<void> {
    if (this.#kept?.value !== value) {
      this.#kept = { value, batches: [] };
      this.#offeredRows = 0;
    }
    const first = this.#offeredRows;
    this.#offeredRows += x.rows;
    if (this.#offeredRows > this.#room.rows) return;
    const output = this.#room.rowRange(first, x.rows).columnRange(0, x.columns);
    this.#kept.batches.push(output);
    await this.engine.run('combine', { a: 1, x, output });
  }

  take(): KnownValue | undefined {
    const kept = this.#kept;
    this.#kept = undefined;
    return kept;
  }
}
