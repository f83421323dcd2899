// What database libraries return. Each test meets the refusal, and then does what it says.
import 'reflect-metadata';
import { createRequire } from 'node:module';
import { PrismaPg } from '@prisma/adapter-pg';
import mongoose from 'mongoose';
import pg from 'pg';
import postgres from 'postgres';
import { DataTypes, Sequelize } from 'sequelize';
import { json, msgpack } from 'tidemark';
import { entitiesOf } from 'tidemark/typeorm';
import {
  BaseEntity,
  Column,
  DataSource,
  Entity,
  EntitySchema,
  JoinTable,
  ManyToMany,
  PrimaryColumn,
} from 'typeorm';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { generatePrisma } from '../scripts/prisma.mjs';
import { startPostgres } from '../scripts/servers.mjs';
import golden from '../test/golden/classes.json';
import { coded, failure, open } from '../test/support';

const require = createRequire(import.meta.url);
const server = await startPostgres();
const pool = new pg.Pool({ connectionString: server.url });
afterAll(() => pool.end().then(server.stop));
await pool.query(`
  create table shops (id int primary key, name text not null);
  create table items (id int primary key, shop int references shops, price numeric, made timestamptz, lasts interval);
  insert into shops values (1, 'corner');
  insert into items values (1, 1, null, null, null),
    (2, 1, 12345678901234567890123456.789, '2020-01-01Z', '1 year 2 days -00:00:01.5');
`);

/** What a hit returns. */
async function cached(value, classes = [], make = msgpack) {
  const cache = open({ codec: make({ classes }) });
  await cache.getOrLoad('k', () => value);
  return cache.get('k');
}

async function expectKept(value, classes, make) {
  const back = await cached(value, classes, make);
  expect(back).toStrictEqual(value);
  return back;
}

async function expectRefused(value, recipe, classes) {
  const error = await failure(() => cached(value, classes));
  expect([error.code, error.message]).toEqual(['UNSTORABLE_VALUE', expect.stringContaining(recipe)]);
}

const registering = (maker) => failure(() => msgpack({ classes: [maker] }));

describe('pg', () => {
  it('leads from a whole result to its rows', async () => {
    await expectRefused(await pool.query('select 1'), 'Store result.rows');
  });

  it('needs nothing for its usual types', async () => {
    const { rows } = await pool.query(`select 1::int8 a, 1.5::numeric b, now() c, now()::date d, 'x'::bytea e,
      '{"a":[1]}'::jsonb f, array[1, null] g, point(1, 2) h, circle(point(1, 2), 3) i, 'infinity'::timestamp j,
      'NaN'::float8 k, int4range(1, 5) l, gen_random_uuid() m, array[now()] n`);
    await expectKept(rows);
  });

  it('needs the class of an interval once one is not null', async () => {
    const { rows } = await pool.query('select lasts, array[lasts] list from items order by id');
    await expectKept(rows[0]);
    await expectRefused(rows, "classes: [pg.types.getTypeParser(1186)('0').constructor]");
    for (const make of [msgpack, json]) {
      const back = await expectKept(rows, [pg.types.getTypeParser(1186)('0').constructor], make);
      const same = await pool.query('select id from items where lasts = $1', [back[1].lasts]);
      expect(same.rows).toEqual([{ id: 2 }]);
    }
  });
});

it('postgres.js: a result is copied', async () => {
  const sql = postgres(server.url);
  onTestFinished(() => sql.end());
  const rows = await sql`select * from items order by id`;
  await expectRefused(rows, 'subclass of Array. Copy it with [...rows]');
  expect(await registering(rows.constructor)).toEqual(coded('INVALID_OPTION', /\[\.\.\.rows\]/));
  expect(await expectKept([...rows])).toHaveLength(2);
});

describe('Prisma', () => {
  const client = generatePrisma(`
    model shops {
      id Int @id
      name String
      items items[]
    }
    model items {
      id Int @id
      shop Int
      owner shops @relation(fields: [shop], references: [id])
      price Decimal?
      made DateTime? @db.Timestamptz
    }`);
  const { PrismaClient, Prisma } = require(client.path);
  afterAll(client.remove);
  const { Decimal } = Prisma;
  const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: server.url }) });
  afterAll(() => prisma.$disconnect());

  it('needs Decimal once one is not null', async () => {
    await expectKept(await prisma.items.findUnique({ where: { id: 1 }, include: { owner: true } }));
    const rows = await prisma.items.findMany({ orderBy: { id: 'asc' } });
    await expectRefused(rows, 'classes: [Decimal]');
    const [, { price }] = await expectKept(rows, [Decimal]);
    expect(price.toFixed()).toBe('12345678901234567890123456.789');
    const find = open({ codec: msgpack({ classes: [Decimal] }) }).wrap(
      (price) => prisma.items.count({ where: { price } }),
      { name: 'find' },
    );
    expect([await find(price), await find(new Decimal(1))]).toEqual([1, 0]);
  });

  it.each([msgpack, json])('keeps every Decimal in %o, but not a clone or an addition', async (make) => {
    const all = ['-0', 'NaN', '-Infinity', '1e-9000', `0.${'7'.repeat(99)}`].map((text) => new Decimal(text));
    await expectKept(all, [Decimal], make);
    await expectRefused(new (Decimal.clone({ precision: 2 }))(1), 'clone', [Decimal]);
    await expectRefused(Object.assign(new Decimal(1), { unit: 'kg' }), 'added properties', [Decimal]);
    expect(
      json({ classes: [Decimal] })
        .decode(Buffer.from(golden.decimal))
        .toFixed(),
    ).toBe('1.5');
  });

  it('has rows from $extends copied', async () => {
    const loud = { needs: { name: true }, compute: ({ name }) => name.toUpperCase() };
    const extended = prisma.$extends({ result: { shops: { loud } } });
    const plain = (row) => Object.fromEntries(Object.entries(row));
    const shop = await extended.shops.findFirst();
    for (const value of [shop, { ...shop }])
      await expectRefused(value, 'Object.fromEntries(Object.entries(row))');
    expect(await cached(plain(shop))).toStrictEqual({ id: 1, name: 'corner', loud: 'CORNER' });
    const item = await extended.items.findUnique({ where: { id: 1 }, include: { owner: true } });
    await expectRefused(plain(item), 'value.owner has a hook');
    expect((await cached({ ...plain(item), owner: plain(item.owner) })).owner.loud).toBe('CORNER');
  });
});

it("TypeORM: entitiesOf lists a data source's entities and embedded classes", async () => {
  class Address {}
  class Topic {}
  class Author {}
  Column('text')(Address.prototype, 'city');
  Column(() => Address)(Author.prototype, 'home');
  ManyToMany(() => Topic, { cascade: true })(Author.prototype, 'topics');
  JoinTable()(Author.prototype, 'topics');
  for (const type of [Author, Topic]) {
    PrimaryColumn('int')(type.prototype, 'id');
    Entity()(type);
  }
  const plain = new EntitySchema({ name: 'notes', columns: { id: { type: 'int', primary: true } } });
  const source = new DataSource({
    type: 'postgres',
    url: server.url,
    entities: [Author, Topic, plain],
    synchronize: true,
  });
  expect(await failure(() => entitiesOf(source))).toEqual(coded('INVALID_ARGUMENT', /initialize\(\)/));
  await source.initialize();
  onTestFinished(() => source.destroy());
  await source.manager.save(Author, { id: 1, home: { city: 'Oslo' }, topics: [{ id: 2 }] });
  const [author] = await expectKept(
    await source.manager.find(Author, { relations: { topics: true } }),
    entitiesOf(source),
  );
  expect([author, author.home, author.topics[0]].map((each) => each.constructor)).toEqual([
    Author,
    Address,
    Topic,
  ]);
});

it('TypeORM: an entity with a lazy relation keeps a loaded relation, and loads none from a data source that may be the wrong one', async () => {
  class Shop {}
  class Item {}
  const id = { type: 'int', primary: true };
  const owner = { type: 'many-to-one', target: 'Shop', joinColumn: { name: 'shop' }, lazy: true };
  const entities = [
    new EntitySchema({
      name: 'Shop',
      target: Shop,
      tableName: 'shops',
      columns: { id, name: { type: 'text' } },
    }),
    new EntitySchema({
      name: 'Item',
      target: Item,
      tableName: 'items',
      columns: { id },
      relations: { owner },
    }),
  ];
  const source = await new DataSource({ type: 'postgres', url: server.url, entities }).initialize();
  onTestFinished(() => source.destroy());
  const find = async (relations) =>
    cached(await source.manager.findOne(Item, { where: { id: 2 }, relations }), entitiesOf(source));
  const [loaded, bare] = [await find({ owner: true }), await find({})];
  const shop = Object.assign(new Shop(), { id: 1, name: 'corner' });
  expect([loaded.constructor, loaded.id, await loaded.owner]).toStrictEqual([Item, 2, shop]);
  expect(await failure(() => bare.owner)).toEqual(coded('UNSUPPORTED', /"owner".*"relations"/));
  bare.owner = Promise.resolve(shop);
  expect(await bare.owner).toBe(shop);
});

it('TypeORM: each entity is registered', async () => {
  class Shop extends BaseEntity {}
  class Item {
    get isPriced() {
      return this.price !== null;
    }
  }
  const id = { type: 'int', primary: true };
  const entities = [
    new EntitySchema({
      name: 'Shop',
      target: Shop,
      tableName: 'shops',
      columns: { id, name: { type: 'text' } },
      relations: { items: { type: 'one-to-many', target: 'Item', inverseSide: 'owner' } },
    }),
    new EntitySchema({
      name: 'Item',
      target: Item,
      tableName: 'items',
      columns: {
        id,
        price: { type: 'numeric', nullable: true },
        made: { type: 'timestamptz', nullable: true },
      },
      relations: { owner: { type: 'many-to-one', target: 'Shop', joinColumn: { name: 'shop' } } },
    }),
  ];
  const source = await new DataSource({ type: 'postgres', url: server.url, entities }).initialize();
  onTestFinished(() => source.destroy());
  const [shop] = await Shop.find({ relations: { items: { owner: true } }, order: { items: { id: 'ASC' } } });
  await expectRefused(shop, 'classes: [Shop]');
  await expectRefused(shop, 'classes: [Item]', [Shop]);
  const back = await expectKept(shop, [Shop, Item]);
  expect(back.items.map((item) => item.isPriced)).toEqual([false, true]);
  back.name = 'changed';
  await back.reload();
  expect(back.name).toBe('corner');

  const [first, second] = shop.items;
  Object.assign(first, { owner: second.owner, made: second.made });
  await expectKept(shop, [Shop, Item]);
  for (const item of shop.items) item.owner = shop;
  await expectRefused(shop, 'store one direction', [Shop, Item]);
  for (const item of shop.items) delete item.owner;
  await expectKept(shop, [Shop, Item]);
});

it('Sequelize: a model is made plain', async () => {
  const sequelize = new Sequelize(server.url, { logging: false, define: { timestamps: false } });
  onTestFinished(() => sequelize.close());
  const Shop = sequelize.define('shop', { name: DataTypes.TEXT });
  const Item = sequelize.define('item', { price: DataTypes.DECIMAL, made: DataTypes.DATE });
  Shop.hasMany(Item, { foreignKey: 'shop' });
  const shop = await Shop.findOne({ include: Item });
  await expectRefused(shop, '.get({ plain: true })');
  expect(await registering(Shop)).toEqual(coded('INVALID_OPTION', /plain: true/));
  expect((await expectKept(shop.get({ plain: true }))).items).toHaveLength(2);
});

// There is no MongoDB server here. A lean row is what the driver's BSON parser returns.
describe('Mongoose', () => {
  const { ObjectId, Decimal128 } = mongoose.Types;
  const { BSON } = mongoose.mongo;
  const schema = { price: 'Decimal128', made: Date, tags: [String], parts: [{ name: String }] };
  const Item = mongoose.model('Item', new mongoose.Schema(schema, { autoCreate: false, autoIndex: false }));
  const made = new Item({ price: '1.50', made: new Date(5), tags: ['a'], parts: [{ name: 'lid' }] });
  const lean = BSON.deserialize(BSON.serialize(made.toObject()));

  it('has a document made plain', async () => {
    const document = Item.hydrate(lean);
    for (const value of [document, document.parts[0]])
      await expectRefused(value, '.lean(), or store .toObject()');
    expect(await registering(Item)).toEqual(coded('INVALID_OPTION', /lean/));
    await expectKept(document.toObject(), [ObjectId, Decimal128]);
  });

  it('needs ObjectId and Decimal128 for a lean row', async () => {
    await expectRefused(lean, 'classes: [Decimal128]', [ObjectId]);
    await expectRefused(lean, 'classes: [ObjectId]', [Decimal128]);
    const back = await expectKept(lean, [ObjectId, Decimal128]);
    expect(BSON.serialize(back)).toEqual(BSON.serialize(lean));
    expect(Item.hydrate(back).id).toBe(made.id);
  });

  it('takes binary data bare or with a description', async () => {
    const row = BSON.deserialize(BSON.serialize({ file: Buffer.of(1) }));
    await expectRefused(row, 'classes: [Binary]');
    await expectKept(row, [BSON.Binary]);
    const encode = (binary) => [Buffer.from(binary.value()), binary.sub_type];
    const decode = (parts) => new BSON.Binary(...parts);
    await expectKept(row, [{ name: 'Binary', class: BSON.Binary, encode, decode }]);
  });

  it('takes a UUID and a Long', async () => {
    const row = { id: new BSON.UUID(), count: BSON.Long.fromString('9007199254740993') };
    const back = await expectKept(BSON.deserialize(BSON.serialize(row)), [BSON.UUID, BSON.Long]);
    expect(BSON.serialize(back)).toEqual(BSON.serialize(row));
  });

  it('keeps their stored form, which JSON holds too', () => {
    const codec = json({ classes: [ObjectId, Decimal128] });
    const value = [new ObjectId('0123456789abcdef01234567'), Decimal128.fromString('1.50')];
    expect(codec.encode(value).toString()).toBe(golden.bson);
    expect(codec.decode(Buffer.from(golden.bson))).toStrictEqual(value);
  });

  it('takes an ObjectId as an argument', async () => {
    const cache = open({ codec: msgpack({ classes: [ObjectId] }) });
    await cache.wrap((id) => id.equals(made._id), { name: 'find' })(new ObjectId(made.id));
    expect(await cache.get(`find(@["bson.ObjectId"]["${made.id}"])`)).toBe(true);
  });
});
