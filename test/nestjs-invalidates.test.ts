import { of } from 'rxjs';
import { memory } from 'tidemark';
import { describe, expect, it, vi } from 'vitest';
import { coded, failure, gate } from './support';
import { startUsers } from './support/nest';

describe('@Invalidates', () => {
  it('invalidates if the method throws', async () => {
    const { users } = await startUsers();
    await users.find('red');
    users.write = async () => {
      users.name = 'new';
      throw new Error('after the write');
    };
    await expect(users.save({ team: 'red' })).rejects.toThrow('after the write');
    expect(await users.find('red')).toBe('new');
  });

  it('lets the method read its own write, and shows other callers nothing that it read', async () => {
    const { users } = await startUsers();
    await users.find('red');
    const [written, rolledBack] = [gate(), gate()];
    users.write = async () => {
      users.name = 'uncommitted';
      const seen = [await users.find('red'), await users.find('blue')];
      users.name = 'old';
      written.open();
      await rolledBack.opened;
      return seen;
    };
    const saving = users.save({ team: 'red' });
    await written.opened;
    expect([await users.find('red'), await users.find('blue')]).toEqual(['old', 'old']);
    rolledBack.open();
    expect(await saving).toEqual(['uncommitted', 'uncommitted']);
  });

  it.each([
    ['blue', ['new', 'new']],
    [undefined, ['new', 'old']],
  ])('covers the arguments before and after the method sets the team to %s', async (team, expected) => {
    const { users } = await startUsers();
    await Promise.all([users.find('red'), users.find('blue')]);
    users.write = async (user) => {
      user.team = team;
      users.name = 'new';
    };
    await users.save({ team: 'red' });
    expect([await users.find('red'), await users.find('blue')]).toEqual(expected);
  });

  it('does not run the method if its namespaces cannot be worked out', async () => {
    const { users } = await startUsers();
    await expect(users.save({ name: 'new' })).rejects.toThrow(TypeError);
    expect(users.name).toBe('old');
  });

  it('invalidates when the method ends, and again when a transaction around it ends', async () => {
    const { users, cache } = await startUsers();
    await users.find('red');
    const [saved, committed] = [gate(), gate()];
    const transaction = cache.transaction(async () => {
      await users.save({ team: 'red', name: 'first' });
      saved.open();
      await committed.opened;
      users.name = 'second';
    });
    await saved.opened;
    expect(await users.find('red')).toBe('first');
    committed.open();
    await transaction;
    expect(await users.find('red')).toBe('second');
  });

  it('says that the method went through if only the invalidation failed, or reports it on request', async () => {
    const outcomes = [];
    for (const failedInvalidation of ['reject', 'report']) {
      const [inner, onError] = [memory(), vi.fn()];
      const storage = { ...inner, deleteMany: () => Promise.reject(new Error('down')) };
      const { users } = await startUsers({ storage, failedInvalidation, onError });
      users.write = async () => 'saved';
      outcomes.push(await users.save({ team: 'red' }).catch(({ code, result }) => [code, result]));
      outcomes.push(onError.mock.calls.some(([{ code }]) => code === 'INVALIDATION_FAILED'));
      storage.deleteMany = inner.deleteMany;
    }
    expect(outcomes).toEqual([['COMMITTED_NOT_INVALIDATED', 'saved'], false, 'saved', true]);
  });

  it('refuses an Observable, which would write after the invalidation', async () => {
    const { users } = await startUsers();
    users.write = () => of(1);
    expect(await failure(() => users.save({ team: 'red' }))).toEqual(coded('UNSUPPORTED', /lastValueFrom/));
  });
});
