import { setImmediate } from 'node:timers';
import { isInsideAnyInheritingLoader } from '../api/internals';
import { currentBypass } from '../core/runtime/bypass';

/** Prisma's hook around one operation. It is generic, so that it fits any generated client. */
export type PrismaHook = <Args, Result>(call: {
  /** The operation's arguments. */
  args: Args;
  /** Runs the operation. */
  query: (args: Args) => PromiseLike<Result>;
}) => Promise<Result>;

/** The type of `prismaContext`. */
export interface PrismaContext {
  /** The extension's name, `'tidemark'`. */
  name: string;
  /** The extension's query hooks, which Prisma calls. */
  query: {
    /** The hooks that apply to every model. */
    $allModels: {
      /** Keeps a `findUnique` out of Prisma's batch, inside a bypass or a loader that inherits tags. */
      findUnique: PrismaHook;
      /** Keeps a `findUniqueOrThrow` out of Prisma's batch, inside a bypass or a loader that inherits tags. */
      findUniqueOrThrow: PrismaHook;
    };
  };
}

const runInOwnTick: PrismaHook = async ({ args, query }) => {
  if (currentBypass() || isInsideAnyInheritingLoader()) await new Promise((resolve) => setImmediate(resolve));
  return query(args);
};

/**
 * A Prisma extension for a client on a cached pool: `new PrismaClient({ adapter }).$extends(prismaContext)`.
 *
 * Prisma merges the `findUnique` calls of one tick, and runs them all in the first caller's async context. The other
 * callers would lose their `withBypass`, and their loaders would inherit no tables. This keeps such calls apart.
 */
export const prismaContext: PrismaContext = {
  name: 'tidemark',
  query: { $allModels: { findUnique: runInOwnTick, findUniqueOrThrow: runInOwnTick } },
};
