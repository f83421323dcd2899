// Builds the application of the manual's NestJS page as a user would, from the packed tarball.
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { startPostgres, startRedis } from '../../scripts/servers.mjs';
import { filesOn } from '../../test/support/manual';
import { during } from '../support';
import { pack, tool } from '../support/package';
import { node, run } from '../support/run';

const { tarball, project } = await pack();

const TYPES = `
  import { Cached, Invalidates } from 'tidemark/nestjs';
  export class Typed {
    @Cached({ tags: (user, id) => [user.name, id.toFixed()] })
    async find(id: number, _note?: string) { return { name: String(id) }; }
    @Cached() async generic<T>(value: T) { return value; }
    @Invalidates(['a']) private async hidden() {}
    // @ts-expect-error: the arguments are the method's
    @Cached({ key: (id) => id.toUpperCase() }) async wrongKey(id: number) { return id; }
    // @ts-expect-error: a method must return a promise
    @Cached() sync() { return 1; }
    // @ts-expect-error: a namespace is text
    @Invalidates((id) => [id]) async wrongNamespace(id: number) { return id; }
  }
  export const found: Promise<{ name: string }> = new Typed().find(1);`;

const COMPILER_OPTIONS = {
  strict: true,
  skipLibCheck: true,
  isolatedModules: true,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  module: 'nodenext',
  target: 'es2023',
};

describe.each([
  [11, 'commonjs'],
  [12, 'module'],
])('Nest %i, in a project of type %s', (major, type) => {
  let cwd = '';
  beforeAll(async () => {
    const nest = ['common', 'core', 'testing', 'typeorm', 'platform-express', 'platform-fastify'];
    const others = ['typeorm@1', 'pg@8', 'reflect-metadata', 'rxjs@7', '@types/node@20'];
    cwd = await project(...nest.map((name) => `@nestjs/${name}@${major}`), ...others, tarball);
    for (const [name, code] of filesOn('docs/integrations/nestjs.md')) writeFileSync(join(cwd, name), code);
    writeFileSync(join(cwd, 'types.ts'), TYPES);
    writeFileSync(join(cwd, 'package.json'), JSON.stringify({ type }));
    writeFileSync(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions: COMPILER_OPTIONS }));
    cpSync('integration/support/nest/use-manual.mjs', join(cwd, 'use-manual.mjs'));
  }, 600_000);

  it('compiles in strict TypeScript, caches entities and responses, and exits', async () => {
    expect(await run(tool('tsc'), [], { cwd })).toBe('');
    const [postgres, redis] = await Promise.all([during(startPostgres()), during(startRedis())]);
    const env = { DATABASE_URL: postgres.url, REDIS_URL: redis.address };
    expect(JSON.parse(await node(['use-manual.mjs'], { cwd, env }))).toEqual({
      hits: [true, 'Ada', 'Ada', ['text/csv', '1\n']],
      routeHits: true,
      afterWrite: ['Grace', 'Grace', 'Grace'],
      operator: expect.stringMatching(/^INVALID_KEY: (?!.*Register).*FindOperator.*option "key"/),
      replaced: 'Grace',
      tenants: [
        ["page 1 of acme's orders", 0],
        ["page 1 of bolt's orders", 0],
        ["page 1 of acme's orders", 1],
      ],
    });
  });

  it('is loaded by no other entry point', async () => {
    const program = `
      for (const path of Object.keys(require('tidemark/package.json').exports))
        if (path !== './nestjs') require('tidemark' + path.slice(1));
      console.log(Object.keys(require.cache).filter((path) => /@nestjs|rxjs/.test(path)).length);`;
    expect(await node(['--input-type=commonjs', '-e', program], { cwd })).toBe('0\n');
  });
});
