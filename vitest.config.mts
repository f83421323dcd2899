import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

const { exports } = JSON.parse(readFileSync(here('package.json'), 'utf8'));

/** Tests import the package by name. `fileOf` turns the file behind each export into the file that they get. */
const aliases = (fileOf) =>
  Object.entries(exports)
    .filter(([, target]) => target.default)
    .map(([subpath, target]) => ({
      find: new RegExp(`^tidemark${subpath.slice(1)}$`),
      replacement: here(fileOf(target.default)),
    }));
const SOURCE = aliases((file) => file.replace('./dist/', '').replace(/js$/, 'ts'));
// Node loads the build in a fraction of the time that Vitest takes for the source, and it does so for every test file.
const BUILD = aliases((file) => file);

const SIMULATION = 'test/simulation*.test.ts';

/** The simulation's files are the slowest, so they start first and the others run beside them. */
class SimulationFirst extends BaseSequencer {
  async sort(files) {
    const rank = (file) => (file.project.name === 'simulation' ? 0 : 1);
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b));
  }
}

const project = (name, alias, test) => ({ extends: true, resolve: { alias }, test: { name, ...test } });

export default defineConfig({
  test: {
    projects: [
      // The files share their workers, so that each worker loads the source once.
      project('unit', SOURCE, {
        include: ['test/**/*.test.ts'],
        exclude: [SIMULATION],
        isolate: false,
        restoreMocks: true,
      }),
      project('simulation', BUILD, { include: [SIMULATION], server: { deps: { external: [/\.mjs$/] } } }),
      project('integration', BUILD, { include: ['integration/*.test.ts'] }),
      // These run beside npm installs, which take most of a small machine.
      project('long', BUILD, { include: ['integration/long/*.test.ts'], testTimeout: 240_000 }),
      // An alias applies only to files that Vitest loads, so this project needs the source.
      project(
        'ioredis5',
        [...SOURCE, { find: /^ioredis$/, replacement: here('integration/node_modules/ioredis5') }],
        { include: ['integration/redis*.test.ts'], env: { IOREDIS: 'ioredis5' } },
      ),
      project('postgres18', BUILD, {
        include: ['integration/{,long/}{sql-,drizzle}*.test.ts'],
        env: { POSTGRES: '18' },
      }),
    ],
    server: { deps: { external: [/\/dist\/(src|storage)\//] } },
    globalSetup: 'test/support/global-setup.mjs',
    sequence: { sequencer: SimulationFirst },
    // Left to their defaults, the cloud SDKs probe a metadata address, and Prisma reports its use.
    env: { AWS_EC2_METADATA_DISABLED: 'true', METADATA_SERVER_DETECTION: 'none', CHECKPOINT_DISABLE: '1' },
    testTimeout: 60_000,
    hookTimeout: 120_000,
    // More than the two cores of a small machine, since many tests wait for a server's own timers.
    maxWorkers: 4,
    // A large young generation saves garbage collections in the tests that make 100,000 calls at once.
    execArgv: ['--expose-gc', '--min-semi-space-size=32', '--max-semi-space-size=64'],
    expect: { requireAssertions: true, poll: { timeout: 20_000, interval: 10 } },
  },
});
