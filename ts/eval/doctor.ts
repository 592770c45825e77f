import { cpus } from 'node:os';
import { checkOptions } from '../common/arguments.js';
import { addon, type CudaStatus, type InstructionSet } from '../native/addon.js';
import { cudaStatus } from '../native/cuda-status.js';
import {
  chooseDevice,
  chooseInstructionSet,
  chooseThreads,
  ENGINE_OPTIONS,
  type EngineOptions,
  familyOf,
} from '../native/engine.js';
import { VERSION } from '../common/version.js';

export interface Diagnosis {
  version: string;
  node: string;
  platform: string;
  cpu: string;
  /** The instruction set in use, after `LOWBIT_ISA`. */
  isa: InstructionSet;
  supportedIsas: InstructionSet[];
  /** The same with its extension, such as `avxvnni` or `amx`, as `LOWBIT_ISA` names them. */
  kernels: string;
  supportedKernels: string[];
  threads: number;
  /** What the option `device` comes to. */
  device: 'cpu' | 'cuda';
  cuda: CudaStatus;
}

/** What lowbit would run on here. */
export async function doctor(options: EngineOptions = {}): Promise<Diagnosis> {
  checkOptions(options, ENGINE_OPTIONS);
  return {
    version: VERSION,
    node: process.version,
    platform: `${process.platform}-${process.arch}`,
    cpu: cpus()[0]?.model ?? 'unknown',
    isa: familyOf(chooseInstructionSet()),
    supportedIsas: [...new Set(addon().instructionSets().map(familyOf))],
    kernels: chooseInstructionSet(),
    supportedKernels: addon().instructionSets(),
    threads: chooseThreads(options),
    device: chooseDevice(options),
    cuda: cudaStatus(),
  };
}
