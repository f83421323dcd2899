// Holds a history of calls against the promise. The simulation and the tests on real servers share it.
//
// write         { id, entry, process, groups, kind, began, settled, nothing }
//               kind is 'load', 'set', or 'by hand' (get, load, set). nothing: the loader found nothing.
// invalidation  { process, called, resolved, entries, groups, overwrite }
//               Only those that resolved. overwrite: it is a set or a bypass, with that write's id.
// read          { entry, process, started, ended } with the id it returned, or shows: 'something' or 'nothing'
//               atLeast: how many writes it took to build what it shows.

function groupBy(items, keysOf) {
  const groups = new Map();
  for (const item of items) {
    for (const key of keysOf(item) ?? []) {
      if (!groups.has(key)) groups.set(key, []);
      groups.get(key).push(item);
    }
  }
  return groups;
}

/** True if the invalidation must have dropped the write. */
function drops(invalidation, write) {
  if (invalidation.overwrite === write.id) return false;
  const sameProcess = invalidation.process === write.process && invalidation.overwrite === undefined;
  const byNamespace = invalidation.groups !== undefined;
  // A set has no load of its own. Others see it take place at some moment before it settles.
  const fenced = write.kind === 'load' || sameProcess || (write.kind === 'by hand' && byNamespace);
  return (fenced ? write.began : (write.settled ?? Infinity)) < invalidation.called;
}

/**
 * Returns the violations. The manual's two exceptions are options: `lag` is how late other processes may
 * learn, and `fencesKeys: false` leaves deletes of single keys unchecked.
 */
export function checkHistory(histories, { lag = 0, fencesKeys = true } = {}) {
  const [writes, invalidations, reads] = ['writes', 'invalidations', 'reads'].map((part) =>
    histories.flatMap((history) => history[part]),
  );
  const byId = new Map(writes.map((write) => [write.id, write]));
  const writesOf = groupBy(writes, (write) => [write.entry]);
  const ofEntry = groupBy(invalidations, (invalidation) => (fencesKeys ? invalidation.entries : []));
  const ofGroup = groupBy(invalidations, (invalidation) => invalidation.groups);

  function culprit(read, write) {
    const known = (each) => each.resolved + (each.process === read.process ? 0 : lag) < read.started;
    for (const list of [ofEntry.get(write.entry), ...write.groups.map((group) => ofGroup.get(group))]) {
      const found = list?.find((each) => known(each) && drops(each, write));
      if (found) return found;
    }
    return undefined;
  }

  return reads.flatMap((read) => {
    if (read.shows) {
      const explains = (write) =>
        Boolean(write.nothing) === (read.shows === 'nothing') &&
        write.began < read.ended &&
        !culprit(read, write);
      return writesOf.get(read.entry)?.filter(explains).length >= (read.atLeast ?? 1)
        ? []
        : [{ problem: 'stale read', read }];
    }
    const write = byId.get(read.id);
    if (write?.entry !== read.entry) return [{ problem: 'wrong value', read, write }];
    const invalidation = culprit(read, write);
    return invalidation ? [{ problem: 'stale read', read, write, invalidation }] : [];
  });
}
