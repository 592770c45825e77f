// What the coordinator and its workers say through Redis. All that is large lies in the store, under
//
//   <job>-<batch>-<SHA-256>
//
// A batch is the tasks of one round of solves or of one calibration pass, and its objects go when it ends.
import { z } from 'zod';
import { checkNumber } from '../common/arguments.js';

export const QUEUE_NAME = 'lowbit-solves';

/** Arrays are cut into objects of this size, so that none is ever held twice. */
export const MOST_OBJECT_BYTES = 2 ** 25;

export const hash = z.string().regex(/^[\da-f]{64}$/);

/** Of a tensor, a layer or a module. */
export const name = z.string().max(4096);

export const ticketSchema = z.strictObject({
  version: z.string(),
  kind: z.enum(['solve', 'pass', 'tile']),
  /** The coordinator's, which a worker uses if it can. */
  kernels: z.string().max(32),
  /** `<job>-<batch>` */
  batch: z.string().regex(/^[\da-f]{16}-[\da-f]{16}$/),
  request: hash,
});

export type Ticket = z.infer<typeof ticketSchema>;

const worker = z.string().max(256);

export const answerSchema = z.union([
  z.strictObject({
    worker,
    result: hash,
    /** Those that it used, or `cuda`. */
    kernels: z.string().max(32),
    seconds: z.number().min(0),
    fetchedBytes: z.number().min(0),
    storedBytes: z.number().min(0),
  }),
  z.strictObject({
    worker,
    /** `version` and `leaving` are no fault of the task. `damaged` asks for its objects again. */
    failure: z.enum(['version', 'leaving', 'damaged', 'not finite', 'other']),
    message: z.string().max(2048),
  }),
]);

export type Answer = z.infer<typeof answerSchema>;

/** How long a worker may be silent before its task goes to another. Other waits are multiples of it. */
export function leaseMs(): number {
  return (
    1000 * checkNumber('LOWBIT_LEASE_SECONDS', Number(process.env.LOWBIT_LEASE_SECONDS || 30), 0.5, 3600)
  );
}
