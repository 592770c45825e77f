import { LowbitError, messageOf } from '../common/errors.js';

/** Loads an optional dependency. */
export async function optional<Module>(names: string, load: () => Promise<Module>): Promise<Module> {
  try {
    return await load();
  } catch (cause) {
    const reason = messageOf(cause).split('\n')[0];
    throw new LowbitError('QUEUE_FAILED', `This needs "npm install ${names}". ${reason}`, { cause });
  }
}
