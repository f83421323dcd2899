import type { Class } from '../codec/classes/serializer';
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
}

/**
 * The classes of all the entities of an initialized TypeORM data source, and of their embedded columns.
 *
 * @example
 * createCache({ codec: msgpack({ classes: entitiesOf(dataSource) }) });
 */
export function entitiesOf(dataSource: DataSource): Class[] {
  if (dataSource?.isInitialized !== true) {
    throw new TidemarkError(
      'INVALID_ARGUMENT',
      'entitiesOf() needs an initialized TypeORM DataSource. Await its initialize() first, or list the classes yourself.',
    );
  }
  const types = (dataSource.entityMetadatas as EntityMetadata[]).flatMap(({ target, allEmbeddeds }) => [
    target,
    ...allEmbeddeds.map(({ type }) => type),
  ]);
  return [...new Set(types)].filter((type): type is Class => typeof type === 'function');
}
