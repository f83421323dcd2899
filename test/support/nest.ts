import 'reflect-metadata';
import { Test } from '@nestjs/testing';
import { Cached, Invalidates, TIDEMARK_CACHE, TidemarkModule } from 'tidemark/nestjs';
import { onTestFinished } from 'vitest';

/** Applies decorators to methods as the compiler would, the last one first. Returns the class. */
export function decorate(type, decoratorsByMethod) {
  for (const [name, decorators] of Object.entries(decoratorsByMethod)) {
    const descriptor = Object.getOwnPropertyDescriptor(type.prototype, name);
    Object.defineProperty(
      type.prototype,
      name,
      Reflect.decorate(decorators, type.prototype, name, descriptor),
    );
  }
  return type;
}

/** An application, not yet started. Without `imports` it has a cache in memory. */
export async function createApp(metadata, adjust = (builder) => builder) {
  const builder = Test.createTestingModule({ imports: [TidemarkModule.forRoot()], ...metadata });
  const module = await adjust(builder).compile();
  return module.createNestApplication({ logger: false, forceCloseConnections: true });
}

/** A running application, which is closed when the test ends. */
export async function startApp(metadata, adjust) {
  const app = await (await createApp(metadata, adjust)).init();
  onTestFinished(() => app.close());
  return app;
}

/** A new class for each test. Its `read` and `write` can be replaced on an instance. */
export function usersClass() {
  class Users {
    name = 'old';
    reads = 0;
    async read() {
      this.reads++;
      return this.name;
    }
    async write(user) {
      this.name = user.name;
    }
    find(_team) {
      return this.read();
    }
    save(user) {
      return this.write(user);
    }
  }
  return decorate(Users, {
    find: [Cached({ namespaces: (team) => [`users:${team}`] })],
    save: [Invalidates((user) => [`users:${user.team.toLowerCase()}`])],
  });
}

/** An application with one `usersClass()`, on a cache with these options. */
export async function startUsers(options) {
  const Users = usersClass();
  const app = await startApp({ imports: [TidemarkModule.forRoot(options)], providers: [Users] });
  return { users: app.get(Users), cache: app.get(TIDEMARK_CACHE) };
}
