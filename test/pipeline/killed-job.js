// Runs a job, and kills itself at one of its moments: each change to the disk, and each report of progress.
// A write that is the fatal moment is left half done. If the job ends, it prints how many moments it had.
//
// Usage: node killed-job.js FUNCTION OPTIONS MOMENT
import files from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';

const [name, options, fatal] = process.argv.slice(2);
let moments = 0;

async function pass(lastAct) {
  if (moments++ !== Number(fatal)) return;
  await lastAct?.();
  process.kill(process.pid, 'SIGKILL');
}

function watch(owner, method, dataAt) {
  const real = owner[method];
  owner[method] = async function (...given) {
    const halved = () =>
      real.apply(this, given.with(dataAt, given[dataAt].slice(0, given[dataAt].length / 2)));
    await pass(dataAt === undefined ? undefined : halved);
    return real.apply(this, given);
  };
}

const handle = await files.open(process.argv[1]);
await handle.close();
watch(Object.getPrototypeOf(handle), 'writeFile', 0);
watch(files, 'writeFile', 1);
for (const method of ['link', 'mkdir', 'rename', 'rm']) watch(files, method);
syncBuiltinESMExports();

const lowbit = await import('../../dist/index.js');
await lowbit[name]({ ...JSON.parse(options), onProgress: () => pass() });
console.log(moments);
