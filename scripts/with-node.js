// Runs a command under another major version of Node. Usage: node scripts/with-node.js 22 npm test
import { spawnSync } from 'node:child_process';
import { condaEnv } from './conda-env.js';

const [major, command, ...args] = process.argv.slice(2);
if (!/^\d+$/.test(major) || !command) {
  console.error('Usage: node scripts/with-node.js MAJOR COMMAND [ARGUMENT...]');
  process.exit(2);
}
const prefix = condaEnv(`node-${major}`, `nodejs=${major}`);
const env = { ...process.env, PATH: `${prefix}/bin:${process.env.PATH}`, npm_config_nodedir: prefix };
const { status, error } = spawnSync(command, args, { env, stdio: 'inherit' });
if (error) console.error(error.message);
process.exitCode = status ?? 1;
