import type { Class } from '../codec/classes/serializer';
import type { ClassCodec } from '../codec/codec';
import { TidemarkError } from '../errors';

/** The part of TypeORM's `DataSource` that `entitiesOf` reads. */
interface DataSource {
  /** True once `initialize()` has resolved. */
  readonly isInitialized: boolean;
  /** TypeORM's description of each entity. */
  readonly entityMetadatas: readonly object[];
}

/** `target` and `type` are names, and not classes, for a junction table and for a schema without a class. */
interface EntityMetadata {
  target: unknown;
  allEmbeddeds: readonly { type: unknown }[];
  lazyRelations: readonly unknown[];
  create(queryRunner: undefined, options: { fromDeserializer: boolean }): object;
}

/**
 * The classes of all the entities of an initialized TypeORM data source, and of their embedded columns.
 *
 * @example
 * createCache({ codec: msgpack({ classes: entitiesOf(dataSource) }) });
 */
export function entitiesOf(dataSource: DataSource): (Class | ClassCodec)[] {
  if (dataSource?.isInitialized !== true) {
    throw new TidemarkError(
      'INVALID_ARGUMENT',
      'entitiesOf() needs an initialized TypeORM DataSource. Await its initialize() first, or list the classes yourself.',
    );
  }
  const classes = new Map<unknown, Class | ClassCodec>();
  for (const entity of dataSource.entityMetadatas as EntityMetadata[]) {
    for (const { type } of entity.allEmbeddeds)
      if (typeof type === 'function') classes.set(type, type as Class);
    if (typeof entity.target !== 'function') continue;
    classes.set(
      entity.target,
      entity.lazyRelations.length > 0 ? describeLazy(entity) : (entity.target as Class),
    );
  }
  return [...classes.values()];
}

/** TypeORM gives such an entity an accessor for each lazy relation, and keeps a promise in it while the relation loads. */
function describeLazy(entity: EntityMetadata): ClassCodec<object, object> {
  const type = entity.target as new () => object;
  return {
    name: type.name,
    class: type,
    encode(instance: object): object {
      const fields = Object.entries(Object.getOwnPropertyDescriptors(instance));
      const data = fields.filter(
        ([name, field]) => field.enumerable && 'value' in field && !name.startsWith('__promise_'),
      );
      return Object.fromEntries(data.map(([name, { value }]) => [name, value]));
    },
    decode: (fields: object): object =>
      Object.assign(entity.create(undefined, { fromDeserializer: true }), fields),
  };
}
