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
  lazyRelations: readonly { propertyName: string }[];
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
    decode(fields: object): object {
      const instance: object = Object.assign(Object.create(type.prototype), fields);
      for (const { propertyName } of entity.lazyRelations) forbidLoading(instance, propertyName);
      return instance;
    },
  };
}

/**
 * A stored entity does not say which data source it came from. With a database for each tenant, loading its relation
 * could read another tenant's rows. So it has only the relations that it was stored with, or that are assigned later.
 */
function forbidLoading(instance: object, relation: string): void {
  const prototype: object = Object.getPrototypeOf(instance);
  Object.defineProperty(instance, relation, {
    configurable: true,
    set: (value: unknown) => Reflect.set(prototype, relation, value, instance),
    get(): unknown {
      const isKnown = [`__${relation}__`, `__promise_${relation}__`].some(
        (field) => Reflect.get(instance, field) !== undefined,
      );
      if (isKnown) return Reflect.get(prototype, relation, instance);
      const message = `A cached ${prototype.constructor.name} cannot load its lazy relation "${relation}". Load the relation in the cached query, with "relations".`;
      return Promise.reject(new TidemarkError('UNSUPPORTED', message));
    },
  });
}
