// The event loop's side of the grammar thread.
import type { LowbitError } from '../../common/errors.js';
import { WorkerClient } from '../../common/worker-client.js';
import type { Constraint } from './constraint.js';
import type { Request, Setup } from './worker.js';

/** Keeps one completion within its constraint. */
export interface Guide {
  accept(token: number): void;
  /** For the next token, and for the one after each token of the draft, as far as the draft is allowed. */
  masks(draft: readonly number[]): Promise<Int32Array[]>;
  close(): void;
}

export class Guides {
  readonly #worker: WorkerClient<Request>;
  #opened = 0;

  constructor(setup: Setup) {
    this.#worker = new WorkerClient('#grammar-worker', setup, 'The grammar thread');
  }

  async open(constraint: Constraint, count: number, signal: AbortSignal): Promise<Guide[]> {
    const matchers = Array.from({ length: count }, () => this.#opened++);
    const guides = matchers.map((matcher) => this.#guideOf(matcher));
    try {
      await this.#worker.ask({ kind: 'open', matchers, constraint }, signal);
      return guides;
    } catch (error) {
      for (const guide of guides) guide.close();
      throw error;
    }
  }

  stop(reason: LowbitError): Promise<void> {
    return this.#worker.stop(reason);
  }

  #guideOf(matcher: number): Guide {
    const worker = this.#worker;
    const accepted: number[] = [];
    const close = closerOf(worker, matcher);
    const guide: Guide = {
      accept: (token) => void accepted.push(token),
      masks: (draft) => worker.ask({ kind: 'masks', matcher, accepted: accepted.splice(0), draft }),
      close,
    };
    abandoned.register(guide, close);
    return guide;
  }
}

function closerOf(worker: WorkerClient<Request>, matcher: number): () => void {
  let isOpen = true;
  return () => {
    if (isOpen) worker.tell({ kind: 'close', matcher });
    isOpen = false;
  };
}

/** A stream may be dropped without being closed. */
const abandoned = new FinalizationRegistry<() => void>((close) => close());
