// The manual's recipes as applications on the packed tarball, and its types beside the libraries' own.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { generatePrisma } from '../../scripts/prisma.mjs';
import { startPostgres, startRedis } from '../../scripts/servers.mjs';
import { PRISMA_MODELS, runExample } from '../support/examples';
import { lend, pack, tool } from '../support/package';
import { examplesOf, run } from '../support/run';

const LIBRARIES = [
  '@prisma/adapter-pg',
  'kysely',
  'drizzle-orm',
  'knex',
  'typeorm',
  'sequelize',
  '@mikro-orm/postgresql',
  'pg-promise',
];

const { tarball, project } = await pack();
const postgres = await startPostgres();
afterAll(postgres.stop);
const redis = await startRedis();
afterAll(redis.stop);
const prisma = generatePrisma(PRISMA_MODELS);
afterAll(prisma.remove);

let cwd = '';
beforeAll(async () => {
  cwd = await project(tarball);
  lend(cwd, ...LIBRARIES, 'pg', '@types/pg', '@types/node');
}, 600_000);

it.each(LIBRARIES)('an application on %s has a hit and an invalidation', async (library) => {
  const { code, output } = examplesOf('docs/integrations/orms.md').find(({ code }) =>
    code.includes(`from '${library}`),
  );
  expect(output).toMatch(/^1\n.*Tides/);
  const servers = { 5432: postgres, 6379: redis };
  expect(await runExample(code, { servers, prisma, cwd })).toBe(output);
});

it("has types that fit the libraries' own", { timeout: 180_000 }, async () => {
  const typed = `
    import { PrismaPg } from '@prisma/adapter-pg';
    import pg from 'pg';
    import pgPromise from 'pg-promise';
    import { Sequelize } from 'sequelize';
    import { createCache } from 'tidemark';
    import { cacheDriver, cachePool, prismaContext } from 'tidemark/sql';
    import { DataSource } from 'typeorm';
    import { PrismaClient } from '${prisma.path}';

    const cache = createCache();
    const driver = cacheDriver(pg, cache, { tables: ['books'], policy: ({ tables }) => tables.length < 3 });
    export const own: [pg.Pool, pg.Client] = [new driver.Pool({ max: 1 }), new driver.Client()];
    driver.types.setTypeParser(20, BigInt);
    new DataSource({ type: 'postgres', driver });
    new Sequelize({ dialect: 'postgres', dialectModule: driver });
    // @ts-expect-error: pg-promise's types refuse pg's own Client, which is why the manual casts
    pgPromise()({ Client: pg.Client });
    pgPromise()({ Client: driver.Client as never });
    // @ts-expect-error: a pool is not the driver
    cacheDriver(new pg.Pool(), cache);
    // @ts-expect-error: a misspelt option
    cacheDriver(pg, cache, { polcy: () => true });

    const pool = cachePool(new pg.Pool(), cache, {
      policy: ({ text, tables }) => !tables.includes('jobs') && { ttl: '30s', force: text.includes('now()') },
    });
    cacheDriver(pg, cache, { policy() {} });
    cacheDriver(pg, cache, { policy: ({ text }) => (text.includes('jobs') ? false : undefined) });
    // @ts-expect-error: a duration goes in an object
    cacheDriver(pg, cache, { policy: () => '30s' });
    // @ts-expect-error: the query has no such field
    cacheDriver(pg, cache, { policy: ({ sql }) => sql === '' });

    const prisma = new PrismaClient({ adapter: new PrismaPg(pool) }).$extends(prismaContext);
    export async function main() {
      const where = { title: 'Tides' };
      const title: string = (await prisma.books.findUniqueOrThrow({ where })).title;
      const [book, count] = await prisma.$transaction([prisma.books.findUnique({ where }), prisma.books.count()]);
      // @ts-expect-error: the row may be missing
      book.title;
      // @ts-expect-error: the extended client keeps the model's fields
      await prisma.books.findUnique({ where: { id: 1 } });
      return title + count.toFixed();
    }`;
  const files = ['typed.mts', 'typed.cts'];
  for (const file of files) writeFileSync(join(cwd, file), typed);
  const flags = ['--noEmit', '--strict', '--skipLibCheck', '--module', 'node16', '--target', 'es2022'];
  expect(await run(tool('tsc'), [...flags, ...files], { cwd })).toBe('');
});
