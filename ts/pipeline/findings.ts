// What a job learns of the float model before it quantizes. It is kept for a resumed job, and for the next one in a comparison.
import type { Journal } from '../io/journal.js';

/** The sensitivities of a stage's layers, for each probe. */
export type StageCosts = Record<string, number>[];

export class Findings {
  /** Jobs with one `prefix` must have the same model, calibration and probes. */
  constructor(
    private readonly journal: Journal,
    private readonly prefix: string = '',
  ) {}

  /** The calibration text that the model writes. */
  async windows(sample: () => Promise<Int32Array[]>): Promise<Int32Array[]> {
    const lists = await this.journal.once(`${this.prefix}windows`, async () =>
      (await sample()).map((window) => [...window]),
    );
    return lists.map((list) => Int32Array.from(list));
  }

  costs(stage: number): StageCosts | undefined {
    return this.journal.saved(`${this.prefix}costs-${stage}`);
  }

  saveCosts(stage: number, costs: StageCosts): Promise<void> {
    return this.journal.save(`${this.prefix}costs-${stage}`, costs);
  }
}
