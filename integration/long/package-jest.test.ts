import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { pack, tool } from '../support/package';
import { run } from '../support/run';

const { tarball, project } = await pack();
const cwd = await project(tarball);
const [, example] = /^```javascript\n([\s\S]*?)^```/m.exec(readFileSync('docs/guides/testing.md', 'utf8'));
writeFileSync(join(cwd, 'manual.test.js'), example);
cpSync('integration/support/under-jest.cjs', join(cwd, 'calls.test.js'));

it.each([
  ['by each test', []],
  ['before the package loads', ['--fakeTimers={"enableGlobally":true}']],
])('runs under Jest, with fake timers switched on %s', async (_, flags) => {
  const report = await run(tool('jest'), ['--json', '--runInBand', '--no-watchman', ...flags], { cwd });
  expect(JSON.parse(report)).toMatchObject({ numPassedTests: 10, numTotalTests: 10 });
});
