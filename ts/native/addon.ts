import { type ErrorCode, LowbitError, messageOf } from '../common/errors.js';
import { openAddon } from './addon-file.js';
import type { NumaNode } from './topology.js';
import type { ByteView, Handle } from './handles.js';
import type { PageLayout, PlanDescription, Transform, WeightLayout, Weights } from './operations.js';

export type InstructionSet = 'scalar' | 'avx2' | 'avx512' | 'neon';

/** Each of the others replaces a few kernels of an instruction set. */
export type KernelSet = InstructionSet | 'avxvnni' | 'avx512bw' | 'amx' | 'i8mm';

/** The families of kernels that gave the CPU's results, and those that did not. */
export interface SelfCheck {
  passed: string[];
  failed: string[];
  seconds: number;
}

export interface CudaStatus {
  available: boolean;
  /** Why not. */
  reason?: string;
  name?: string;
  /** Such as `sm_89`. */
  architecture?: string;
  memoryBytes?: number;
  /** The newest CUDA that the driver supports, such as `12.4`. */
  driver?: string;
  selfCheck?: SelfCheck;
}

/** The entry points of lib/addon/addon.cc. */
export interface Addon {
  /** Slowest first. */
  instructionSets(): KernelSet[];
  /** The first call starts CUDA, and tries a kernel. */
  describeDevice(): CudaStatus;
  allocate(request: { size: number; sparse?: boolean; smallPages?: boolean; collected?: boolean }): Handle;
  /** The file's first bytes. It must never shrink. */
  mapFile(request: { descriptor: number; size: number }): Handle;
  /** Empty, until the job loadHighPlanes. */
  createHighPlanes(): Handle;
  release(handle: Handle): void;
  write(to: ByteView, from: Uint8Array): void;
  read(from: ByteView, to: Uint8Array): void;
  weightBytes(layout: WeightLayout): number;
  dequantize(
    request: { weights: Weights; planes?: Handle; inverse?: Transform; instructionSet: number },
    to: Float32Array,
  ): void;
  /** The codebook rises strictly. */
  optimalScale(values: Float64Array, codebook: Float64Array): { scale: number; loss: number };
  encodePyramid(request: { vector: Int32Array }): bigint;
  decodePyramid(pyramid: { dimensions: number; pulses: number }, code: bigint): Int32Array;
  createPlan(description: PlanDescription): { handle: Handle } & PageLayout;
  createEngine(
    settings: {
      instructionSet: number;
      threads: number;
      cuda: boolean;
      nodes?: readonly NumaNode[];
      traced?: boolean;
    },
    onDone: (error: unknown, results: Float64Array | undefined) => void,
  ): Handle;
  submit(engine: Handle, job: string, args: object): void;
}

export function fromNativeError(error: unknown): LowbitError {
  if (error instanceof LowbitError) return error;
  return new LowbitError((error as { code?: ErrorCode }).code ?? 'INVALID_ARGUMENT', messageOf(error));
}

function load(): Addon {
  const translated = Object.entries(openAddon()).map(([name, entry]) => [
    name,
    (...args: unknown[]): unknown => {
      try {
        return entry(...args);
      } catch (error) {
        throw fromNativeError(error);
      }
    },
  ]);
  return Object.fromEntries(translated) as Addon;
}

let loaded: Addon | undefined;

export function addon(): Addon {
  return (loaded ??= load());
}
