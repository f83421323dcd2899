// Usage: npm run bench -- [section ...] [--publish] [--rounds 15] [--ms 450] [--workload regexp] [--only regexp]
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, totalmem } from 'node:os';
import { parseArgs } from 'node:util';
import { install } from '../scripts/packages.mjs';
import { searchPath } from '../scripts/servers.mjs';
import { chart } from './chart.mjs';

const SECTIONS = [
  'speed',
  'races',
  'strict',
  'sql',
  'scaling',
  'protocols',
  'streams',
  'eviction',
  'context',
];
const here = (path) => new URL(path, import.meta.url);
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    publish: { type: 'boolean' },
    rounds: { type: 'string', default: '15' },
    ms: { type: 'string', default: '450' },
    workload: { type: 'string' },
    only: { type: 'string' },
  },
});
const unknown = positionals.find((name) => !SECTIONS.includes(name));
if (unknown) throw new Error(`No section "${unknown}". There are: ${SECTIONS.join(', ')}.`);
if (values.publish && (values.workload || values.only))
  throw new Error('--publish needs every workload and library.');
install('bench');

function machine() {
  const versionOf = (command, flag) =>
    /\d+(\.\d+)+/.exec(execFileSync(command, [flag], { env: { PATH: searchPath() } }))[0];
  const { dependencies } = JSON.parse(readFileSync(here('package.json')));
  const libraries = Object.entries(dependencies)
    .filter(([, version]) => !version.startsWith('file:'))
    .map(([name, version]) =>
      version.startsWith('npm:') ? version.slice(4).replace('@', ' ') : `${name} ${version}`,
    );
  return [
    `${availableParallelism()} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.versions.node},`,
    `Redis ${versionOf('redis-server', '--version')}, memcached ${versionOf('memcached', '-V')} and PostgreSQL ${versionOf('postgres', '-V')} on loopback.`,
    `Libraries: ${libraries.join(', ')}.`,
  ].join('\n');
}

/** Replaces what stands between a section's markers in the manual. */
function report(section, text) {
  console.log(`\n## ${section}\n\n${text}`);
  if (!values.publish) return;
  const page = here('../docs/reference/performance.md');
  const between = new RegExp(`(<!-- ${section} -->\n)[^]*?(<!-- /${section} -->)`);
  writeFileSync(
    page,
    readFileSync(page, 'utf8').replace(between, (_, open, close) => `${open}${text}\n${close}`),
  );
}

report('machine', machine());
for (const section of positionals.length > 0 ? positionals : SECTIONS) {
  const run = (await import(`./${section}.mjs`))[section];
  const {
    text,
    measured,
    more = {},
  } = await run({ ...values, rounds: Number(values.rounds), ms: Number(values.ms) });
  for (const [name, each] of Object.entries({ [section]: text, ...more })) report(name, each);
  if (measured && values.publish) writeFileSync(here('../docs/reference/performance.svg'), chart(measured));
}
