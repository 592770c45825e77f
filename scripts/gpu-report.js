// Runs the tests and the benchmark on a GPU, and writes gpu-report.json whatever comes of them.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { relative } from 'node:path';

const [TESTS, REPORT] = ['.cache/gpu-tests.json', 'gpu-report.json'];
const env = { ...process.env, LOWBIT_PREBUILD: process.env.LOWBIT_PREBUILD ?? '.cache/cuda-tests/released' };

function lowbit(...args) {
  const { stdout, stderr } = spawnSync(process.execPath, ['dist/cli/main.js', ...args, '--json'], {
    env,
    encoding: 'utf8',
  });
  try {
    return JSON.parse(stdout);
  } catch {
    return { error: stderr.trim() };
  }
}

function testResults() {
  if (!existsSync(TESTS)) return { error: 'The tests did not start.' };
  const {
    numPassedTests: passed,
    numPendingTests: skipped,
    testResults: files,
  } = JSON.parse(readFileSync(TESTS, 'utf8'));
  // First lines only, since stacks name the owner's folders.
  const failures = files.flatMap(({ name, message, assertionResults }) => [
    ...(message ? [`${relative('.', name)}: ${message.split('\n')[0]}`] : []),
    ...assertionResults.flatMap(({ fullName, failureMessages }) =>
      failureMessages.map((text) => `${fullName}: ${text.split('\n')[0]}`),
    ),
  ]);
  return { passed, skipped, failures };
}

rmSync(TESTS, { force: true });
const reporters = ['--reporter=default', '--reporter=json', `--outputFile.json=${TESTS}`];
const { status } = spawnSync('vitest', ['run', '--project', 'gpu', ...reporters, ...process.argv.slice(2)], {
  stdio: 'inherit',
});
const report = {
  diagnosis: lowbit('doctor'),
  tests: testResults(),
  benchmark: lowbit('bench', '--device', 'cuda'),
};
writeFileSync(REPORT, JSON.stringify(report, null, 2));
console.log(`${REPORT} has the GPU, its driver, the tests' results and the benchmark's figures.`);
process.exitCode = status ?? 1;
