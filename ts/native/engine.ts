import { checkChoice, checkInteger } from '../common/arguments.js';
import { LowbitError } from '../common/errors.js';
import { LIMITS } from '../common/limits.js';
import { addon, fromNativeError, type InstructionSet, type KernelSet } from './addon.js';
import { usableCpus } from './cpu-count.js';
import { cudaStatus } from './cuda-status.js';
import type { Handle } from './handles.js';
import type { Jobs } from './jobs.js';
import { usableMemory } from './memory.js';
import { fastCores, type NumaNode, numaNodes } from './topology.js';

export type Device = 'auto' | 'cpu' | 'cuda';

export interface EngineOptions {
  /** Defaults to the fast, physical cores that this process may use. */
  threads?: number;
  /** Defaults to `auto`: a GPU if one passes its self-check, and otherwise the CPU. */
  device?: Device;
}

export const ENGINE_OPTIONS = ['threads', 'device'] as const;

const KERNEL_SETS: Record<KernelSet, { rank: number; family: InstructionSet }> = {
  scalar: { rank: 0, family: 'scalar' },
  neon: { rank: 1, family: 'neon' },
  i8mm: { rank: 2, family: 'neon' },
  avx2: { rank: 1, family: 'avx2' },
  avxvnni: { rank: 2, family: 'avx2' },
  avx512bw: { rank: 3, family: 'avx512' },
  avx512: { rank: 4, family: 'avx512' },
  amx: { rank: 5, family: 'avx512' },
};

export function familyOf(kernels: KernelSet): InstructionSet {
  return KERNEL_SETS[kernels].family;
}

/** The best kernels of this processor that `LOWBIT_ISA` allows. */
export function chooseInstructionSet(cap: string | undefined = process.env.LOWBIT_ISA): KernelSet {
  const supported = addon().instructionSets();
  if (!cap) return supported.at(-1)!;
  const { rank } = KERNEL_SETS[checkChoice('LOWBIT_ISA', cap, Object.keys(KERNEL_SETS) as KernelSet[])];
  return supported.findLast((name) => KERNEL_SETS[name].rank <= rank)!;
}

export function chooseDevice({ device = 'auto' }: EngineOptions): 'cpu' | 'cuda' {
  if (checkChoice('device', device, ['auto', 'cpu', 'cuda']) === 'cpu') return 'cpu';
  const { available, reason } = cudaStatus();
  if (device === 'cuda' && !available)
    throw new LowbitError('DEVICE_UNAVAILABLE', `${reason} Use the device "cpu" or "auto".`);
  return available ? 'cuda' : 'cpu';
}

/** What a KV cache has to fit in. */
export function memoryOf(device: 'cpu' | 'cuda'): number {
  return device === 'cuda' ? addon().describeDevice().memoryBytes! : usableMemory();
}

export function chooseThreads({ threads }: EngineOptions): number {
  return checkInteger(
    'threads',
    threads ?? Math.min(usableCpus(), fastCores(), LIMITS.threads),
    1,
    LIMITS.threads,
  );
}

/** For a caller that has slow work to do before it knows its engine. */
export function checkEngineOptions(options: EngineOptions): void {
  chooseDevice(options);
  chooseThreads(options);
  chooseInstructionSet();
}

interface Pending {
  resolve(results: Float64Array): void;
  reject(error: unknown): void;
  /** Keeps the engine from being collected while it works. */
  engine: Engine;
}

const NO_RESULTS = new Float64Array(0);

// The addon holds this callback for as long as the engine runs, so it must not close over the engine.
function settlerOf(queue: Pending[]): (error: unknown, results: Float64Array | undefined) => void {
  return (error, results) => {
    const pending = queue.shift();
    if (error) pending?.reject(fromNativeError(error));
    else pending?.resolve(results ?? NO_RESULTS);
  };
}

interface PoolSettings {
  nodes?: readonly NumaNode[];
  /** One thread runs and times the tasks of all, for the job takeTrace. */
  traced?: boolean;
}

export type Submit = <Name extends keyof Jobs>(job: Name, args: Jobs[Name]) => void;

/** Runs native jobs off the event loop, in the order they were submitted: on its threads, or on a GPU if it can. */
export class Engine {
  readonly device: 'cpu' | 'cuda';
  readonly threads: number;
  readonly instructionSet: KernelSet;
  /** Whether its threads and the weights that they read are shared among NUMA nodes. */
  readonly spansNodes: boolean;
  readonly #handle: Handle;
  readonly #queue: Pending[] = [];
  #last: Promise<unknown> = Promise.resolve();
  #closed = false;

  constructor(
    options: EngineOptions = {},
    instructionSet: KernelSet = chooseInstructionSet(),
    pool: PoolSettings = {},
  ) {
    this.device = chooseDevice(options);
    this.threads = chooseThreads(options);
    this.instructionSet = instructionSet;
    const { nodes = numaNodes(this.threads), traced } = pool;
    this.spansNodes = nodes.length > 1;
    const settings = {
      nodes,
      traced,
      cuda: this.device === 'cuda',
      threads: this.threads,
      instructionSet: addon().instructionSets().indexOf(instructionSet),
    };
    this.#handle = addon().createEngine(settings, settlerOf(this.#queue));
  }

  /** What a measured speed depends on, for people. */
  get description(): string {
    if (this.device === 'cuda') return 'a CUDA GPU';
    return `${this.threads} thread${this.threads > 1 ? 's' : ''} with ${this.instructionSet} kernels`;
  }

  run<Name extends keyof Jobs>(job: Name, args: Jobs[Name]): Promise<Float64Array> {
    try {
      if (this.#closed) throw new LowbitError('DISPOSED', 'This object has been disposed of.');
      addon().submit(this.#handle, job, args);
    } catch (error) {
      return Promise.reject(error);
    }
    const done = new Promise<Float64Array>((resolve, reject) =>
      this.#queue.push({ resolve, reject, engine: this }),
    );
    this.#last = done;
    return done;
  }

  /** Runs the jobs that `describe` submits, with no turn of the event loop between them. */
  async runAll(describe: (submit: Submit) => void): Promise<void> {
    const jobs: Promise<unknown>[] = [];
    try {
      describe((job, args) => jobs.push(this.run(job, args)));
    } finally {
      await Promise.all(jobs);
    }
  }

  /** Lets the submitted jobs finish, then stops the threads. */
  async close(): Promise<void> {
    this.#closed = true;
    await Promise.allSettled([this.#last]);
    addon().release(this.#handle);
  }
}

export async function withEngine<Result>(
  options: EngineOptions,
  use: (engine: Engine) => Promise<Result>,
): Promise<Result> {
  const engine = new Engine(options);
  try {
    return await use(engine);
  } finally {
    await engine.close();
  }
}

const shared = new Map<string, Engine>();
let defaultThreads: number | undefined;

/** An engine for calls too short to start threads for. Its threads sleep between calls. */
export function sharedEngine(options: EngineOptions): Engine {
  const instructionSet = chooseInstructionSet();
  const device = chooseDevice(options);
  const threads = chooseThreads({ threads: options.threads ?? (defaultThreads ??= chooseThreads({})) });
  const key = `${device} ${threads} ${instructionSet}`;
  if (!shared.has(key)) shared.set(key, new Engine({ threads, device }, instructionSet));
  return shared.get(key)!;
}
