import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const nodePrefix = dirname(dirname(process.execPath));

/** The environment in which the build's tools run. */
export const buildEnv = {
  JOBS: 'max',
  // With Node's own headers at hand, node-gyp has nothing to download.
  ...(existsSync(join(nodePrefix, 'include/node/node_api.h')) && { npm_config_nodedir: nodePrefix }),
  ...process.env,
  PATH: `${fileURLToPath(new URL('../node_modules/.bin', import.meta.url))}:${process.env.PATH}`,
};
